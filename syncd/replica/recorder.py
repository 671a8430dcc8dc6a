"""The last step of a scan: turning what was seen into versions in the index."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

from msgspec.structs import replace

from syncd.model.conflict import MARK, has_been_copied
from syncd.model.merge import Policy
from syncd.model.paths import ancestors_of, parent_of
from syncd.model.plan import plan
from syncd.model.record import Kind, Record, Row, seed_vector
from syncd.replica.examine import Sighting
from syncd.replica.replica import Replica
from syncd.storage import Missing, Permanent


def record_sightings(replica: Replica, sightings: Sequence[Sighting], *, recheck: bool) -> list[bytes]:
    """Returns the paths that moved on since they were seen, and must be looked at again.

    With `recheck` each path is checked against the storage once more, since another scan may have handled
    a later event for it while it had no row.
    """
    with replica.lock:
        # After the looking: only then does it prove that the root was ours all along.
        replica.marker.verify()
        rows = replica.index.rows(seen.path for seen in sightings)
        current, outdated = [], []
        for seen in sightings:
            if _is_now_ignored(replica, seen):
                continue
            if rows.get(seen.path) == seen.before and not (recheck and _has_moved_on(replica, seen)):
                current.append(seen)
            else:
                outdated.append(seen.path)
        if misfits := _misfits(replica, current):
            current = [seen for seen in current if seen.path not in misfits]
            outdated += misfits
        awaited = replica.inbox.awaited([seen.path for seen in current])
        replica.tick()
        changes = [(seen.before, _revised(replica, seen, awaited.get(seen.path, []))) for seen in current]
        with replica.db.transaction():
            parents = {parent_of(seen.path) for seen in current if seen.found}
            replica.commit([*_revivals(replica, parents, but={seen.path for seen in current}), *changes])
            replica.commit(_reclaimed_losers(replica, changes))
            for seen in current:
                if seen.found and seen.chunk_list is not None:
                    replica.index.save_chunk_list(seen.found.content, seen.chunk_list)
    return outdated


def revive_emptied(replica: Replica, directories: list[bytes]) -> None:
    """These leftovers are empty now. They stay, since a stamp cannot tell that from a new `mkdir`."""
    with replica.lock:
        replica.marker.verify()
        replica.tick()
        replica.commit(_revivals(replica, directories, but=set()))


def ends_directory(seen: Sighting) -> bool:
    was_directory = seen.before is not None and seen.before.holds_directory
    return was_directory and not (seen.found and seen.found.kind is Kind.DIRECTORY)


def _misfits(replica: Replica, sightings: Sequence[Sighting]) -> set[bytes]:
    """Those that would leave a row without a directory above it, where no later scan would come across it."""
    misfits = set()
    parents = {parent_of(seen.path) for seen in sightings if seen.found}
    directories = {b"", *(row.path for row in replica.index.rows(parents).values() if row.holds_directory)}
    for seen in sightings:
        if seen.found and parent_of(seen.path) not in directories:
            misfits.add(seen.path)
        elif seen.found and seen.found.kind is Kind.DIRECTORY:
            directories.add(seen.path)
    gone = {seen.path for seen in sightings if seen.found is None}
    for seen in filter(ends_directory, sightings):
        if seen.path in parents or any(row.path not in gone for row in replica.index.children(seen.path)):
            misfits.add(seen.path)
            gone.discard(seen.path)
    return misfits


def _is_now_ignored(replica: Replica, seen: Sighting) -> bool:
    """Another scan may have read new rules since this one looked."""
    if seen.found:
        return replica.rules.ignores(seen.path, seen.found.kind is Kind.DIRECTORY)
    return seen.before is not None and replica.rules.ignores(seen.path, seen.before.holds_directory)


def _has_moved_on(replica: Replica, seen: Sighting) -> bool:
    if seen.found is None:
        return False
    try:
        return replica.storage.stat(seen.path).stamp != seen.stamp
    except (Missing, Permanent):
        return True


def _revised(replica: Replica, seen: Sighting, awaited: list[Record]) -> Row | None:
    row, found = seen.before, seen.found
    record = row.record if row else None
    if _matches(replica, found, record):
        return Row(seen.path, record, seen.stamp, seen.racy) if record else None
    policy = Policy.MERGE if replica.settings.mode.announces else Policy.PICK
    for incoming in awaited:
        step = plan(incoming, row, policy, replica.index.row)
        if not step.saves_loser and _matches(replica, found, step.record):
            return Row(seen.path, step.record, seen.stamp, seen.racy)
        if found is None and record and step.leaves_gap and replica.settings.mode.announces:
            # With the old vector, this outranks nothing, and the awaited version is simply newer.
            return Row(seen.path, replace(_tombstone(seen.path, record), vector=record.vector))
    found = found or _tombstone(seen.path, record)
    return Row(seen.path, *_as_own_change(replica, found, record, seen.stamp, seen.racy))


def _tombstone(path: bytes, record: Record | None) -> Record:
    return Record(path, Kind.DELETED, mode=record.mode if record and record.kind is Kind.DIRECTORY else 0)


def _as_own_change(
    replica: Replica, found: Record, record: Record | None, stamp: bytes | None, racy: bool
) -> tuple[Record | None, bytes | None, bool, Record | None]:
    if not replica.settings.mode.announces:
        return record, stamp, racy, found
    if record is None and replica.me.seeding:
        seeded = replace(found, vector=seed_vector(found.kind, found.content), author=replica.settings.device)
        return seeded, stamp, racy, None
    return replica.edited(found, record), stamp, racy, None


def _matches(replica: Replica, found: Record | None, record: Record | None) -> bool:
    if found is None or record is None:
        return found is None and (record is None or record.kind is Kind.DELETED)
    capabilities = replica.storage.capabilities
    return (
        found.same_content(record)
        and (found.mode == record.mode or not capabilities.modes)
        and (
            found.kind is not Kind.FILE
            or abs(found.mtime_ns - record.mtime_ns) < capabilities.mtime_precision_ns
        )
    )


def _reclaimed_losers(
    replica: Replica, changes: Iterable[tuple[Row | None, Row | None]]
) -> list[tuple[Row, Row]]:
    """A conflict's loser keeps its name until the winner arrives. If its copy is deleted or renamed over it
    meanwhile, the user has not given the content up. As a new edit, it gets a copy again."""
    if not replica.settings.mode.announces:
        return []
    index, suspects = replica.index, set[bytes]()
    for old, new in changes:
        if old is None or old.present is None or new is None or new.stamp == old.stamp:
            continue
        if new.record is old.record:
            suspects.add(new.path)
        elif MARK in old.path and (original := index.original_of(old.present)):
            suspects.add(original.path)
    return [
        (row, replace(row, record=replica.edited(row.record, row.record)))
        for row in index.rows(suspects).values()
        if row.record and row.record.has_content and has_been_copied(row.record, index.row)
    ]


def _revivals(replica: Replica, directories: Iterable[bytes], but: set[bytes]) -> list[tuple[Row, Row]]:
    """A deleted directory that stayed for its ignored files is back once it holds one that is synced."""
    leftovers = [row.path for row in replica.index.rows(directories).values() if row.is_leftover]
    chain = {path for leftover in leftovers for path in (leftover, *ancestors_of(leftover))}
    rows = replica.index.rows(chain - but)
    return [(row, revived(replica, row, row.stamp)) for _, row in sorted(rows.items()) if row.is_leftover]


def revived(replica: Replica, row: Row, stamp: bytes | None) -> Row:
    """The row of a directory that must exist again for the sake of something in it."""
    if row.record and row.record.kind is Kind.DIRECTORY:
        return Row(row.path, row.record, stamp)
    mode = mode_to_revive(row)
    if row.stamp is not None:  # It never went, and its mode need not be the one that the tombstone kept.
        with suppress(Missing, Permanent):
            entry = replica.storage.stat(row.path)
            mode = entry.mode & 0o777 if entry.stamp == stamp and entry.mode is not None else mode
    directory = Record(row.path, Kind.DIRECTORY, mode=mode)
    return Row(row.path, *_as_own_change(replica, directory, row.record, stamp, False))


def mode_to_revive(row: Row) -> int:
    if row.record and row.record.kind in (Kind.DELETED, Kind.DIRECTORY) and row.record.mode:
        return row.record.mode
    return 0o755
