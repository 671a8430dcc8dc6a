"""What users ask for when something has gone wrong: the way back from mistakes, theirs or a peer's."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import msgspec

from syncd.errors import SyncdError
from syncd.model.conflict import parse_conflict
from syncd.model.merge import Policy
from syncd.model.paths import ancestors_of
from syncd.model.plan import Action, plan
from syncd.model.record import Kind, Record, Row
from syncd.replica.applier import apply_batch
from syncd.replica.hashing import READ_SIZE
from syncd.replica.history import Version
from syncd.replica.inbox import State
from syncd.replica.intake import approved_batch, has_approved, keep_despite
from syncd.replica.planner import plan_batch
from syncd.replica.recorder import mode_to_revive
from syncd.replica.replica import Replica
from syncd.replica.scanner import scan, scan_all
from syncd.replica.trees import move_whole
from syncd.storage import Changed, Entry, EntryKind, Missing, Permanent
from syncd.text import show

_RESTORED_AT_ONCE = 1024


class Conflict(msgspec.Struct, frozen=True):
    path: bytes
    device: str
    copy: Record
    current: Record | None


def approve(replica: Replica) -> int:
    """Apply the held deletions, which needs no peer. Returns how many there were."""
    with replica.db.transaction():
        held = replica.inbox.count_held()
        replica.inbox.approve()
        replica.guard.reset()
    if held:
        apply_approved(replica)
    return held


def apply_approved(replica: Replica) -> bool:
    """False if some are left, because an exchange took them first."""
    for ledger in replica.ledgers.values():
        while batch := approved_batch(replica, ledger):
            with batch:
                plan_batch(batch)
                apply_batch(batch)
    return not any(has_approved(replica, ledger) for ledger in replica.ledgers.values())


def held_paths(replica: Replica) -> set[bytes]:
    return {ticket.record.path for page in replica.inbox.in_state(State.HELD) for ticket in page}


def reject(replica: Replica) -> int:
    """Keep the files whose deletion is held, and send them back. Returns how many there were."""
    with replica.lock, replica.db.transaction():
        held = replica.inbox.count_held()
        for tickets in replica.inbox.in_state(State.HELD):
            rows = replica.index.rows(ticket.record.path for ticket in tickets)
            tombstones = {ticket.record.path: ticket.record for ticket in tickets}
            keep_despite(replica, [(row, tombstones[path]) for path, row in rows.items() if row.present])
            replica.inbox.settle(tickets)
        replica.inbox.wake(State.BLOCKED)
        replica.guard.reset()
    return held


def refetch_drifted(replica: Replica) -> int:
    """Ask again for each announced version that a receive-only replica has changed or lost."""
    count = 0
    for page in replica.index.adrift():
        with replica.db.transaction():
            records = [(row.record, row) for row in page if row.record and not row.is_extra]
            steps = [(record, plan(record, row, Policy.PICK, replica.index.row)) for record, row in records]
            awaited = {
                (t.peer, t.record.path) for t in replica.inbox.at([record.path for record, _ in steps])
            }
            for ledger in (replica.ledgers[peer] for peer in replica.settings.peers):
                new = [
                    (record, step) for record, step in steps if (ledger.number, record.path) not in awaited
                ]
                replica.inbox.add(ledger.number, new)
            count += sum(step.action is not Action.NOTHING for _, step in steps)
    return count


def revert(replica: Replica) -> int:
    """Make a receive-only replica an exact copy. Extra files go to history. Returns the paths affected."""
    scan_all(replica)
    extras = sorted(_extras(replica), key=_path)
    with _changing(replica, [row.path for row in extras]) as shelf:
        for row in reversed(extras):
            assert row.stamp is not None and row.present is not None
            try:
                if row.is_directory:
                    replica.storage.remove(row.path, row.stamp)
                else:
                    replica.storage.move(row.path, shelf + b"/" + row.path, row.stamp)
                    replica.history.grew(row.present.size)
            except (Changed, Missing, Permanent) as error:
                replica.notices.add(row.path, f"not reverted: {error}")
    return len(extras) + refetch_drifted(replica)


def awaits_first_offer(replica: Replica) -> bool:
    return replica.me.joining and bool(replica.settings.peers)


def _extras(replica: Replica) -> Iterator[Row]:
    """To a new index every file looks extra, until a peer's record for it has been heard and applied."""
    for page in () if awaits_first_offer(replica) else replica.index.adrift():
        tickets = replica.inbox.at([row.path for row in page])
        awaited = {ticket.record.path for ticket in tickets if ticket.record.kind is not Kind.DELETED}
        yield from (row for row in page if row.is_extra and row.path not in awaited)


def conflicts(replica: Replica) -> Iterator[Conflict]:
    for page in replica.index.conflict_copies():
        for row in page:
            if row.present and (parsed := parse_conflict(row.path)):
                original = replica.index.original_of(row.present)
                path, current = (original.path, original.present) if original else (parsed[0], None)
                yield Conflict(path, parsed[1], row.present, current)


def resolve(replica: Replica, path: bytes, keep: Literal["current", "copy"]) -> list[Conflict]:
    """Settle the conflicts of `path`, an original or one of its copies. What loses goes to history."""
    found = [conflict for conflict in conflicts(replica) if path in (conflict.path, conflict.copy.path)]
    if not found:
        raise SyncdError(f"{show(path)} has no conflict copy")
    if keep == "copy" and len(found) > 1:
        copies = ", ".join(show(conflict.copy.path) for conflict in found)
        raise SyncdError(f"{show(path)} has several conflict copies. Name the one to keep: {copies}")
    with _changing(replica, [found[0].path, *(conflict.copy.path for conflict in found)]) as shelf:
        for conflict in found:
            loser = conflict.copy.path if keep == "current" else conflict.path
            if _stat(replica, loser):
                replica.history.grew(move_whole(replica.storage, loser, shelf + b"/" + loser))
            if keep == "copy":
                move_whole(replica.storage, conflict.copy.path, conflict.path)
    return found


def restore(replica: Replica, source: Replica, top: bytes, at_ns: int | None) -> list[Version]:
    """Bring back the file `top`, or the files below it, from the history of `source`.

    With a time, each is the first version that was replaced from then on: the one that was there then.
    Without, a file is its newest version, and a directory gets back the files that it has lost.
    What they replace goes to history in its turn.
    """
    chosen: dict[bytes, Version] = {}
    for version in source.history.versions(top):
        if version.path not in chosen or (at_ns is not None and version.replaced_ns >= at_ns):
            chosen[version.path] = version
    if not chosen:
        raise SyncdError(f"history holds nothing for {show(top) or 'this folder'}")
    versions = _to_restore(replica, chosen, top, at_ns)
    obstacles = {version.path: why for version in versions if (why := _obstacle(replica, version.path))}
    versions = [version for version in versions if version.path not in obstacles]
    for start in range(0, len(versions), _RESTORED_AT_ONCE):
        _bring_back(replica, source, versions[start : start + _RESTORED_AT_ONCE])
    for path, why in obstacles.items():
        tally = f". Restored: {len(versions)}. Not restored: {len(obstacles)}" if path != top else ""
        raise SyncdError(f"cannot restore {show(path)}: {why}{tally}")
    return versions


def _to_restore(
    replica: Replica, chosen: dict[bytes, Version], top: bytes, at_ns: int | None
) -> list[Version]:
    current = _stat(replica, top)
    if top in chosen and (len(chosen) == 1 or (current and current.kind is not EntryKind.DIRECTORY)):
        if at_ns is not None and chosen[top].replaced_ns < at_ns and current:
            raise SyncdError(f"history holds no version of {show(top)} that was replaced after that time")
        return [chosen[top]]
    # Of a name that has been both a file and a directory, only one can come back: the nearer in time.
    wanted = [version for version in chosen.values() if _is_wanted(replica, version, at_ns)]
    wanted.sort(key=lambda version: version.replaced_ns, reverse=at_ns is None)
    files, directories = dict[bytes, Version](), set[bytes]()
    for version in wanted:
        above = list(ancestors_of(version.path))
        if version.path not in directories and files.keys().isdisjoint(above):
            files[version.path] = version
            directories.update(above)
    return [files[path] for path in sorted(files)]


def _obstacle(replica: Replica, path: bytes) -> str | None:
    if entry := _stat(replica, path):
        return (
            None if entry.kind in (EntryKind.FILE, EntryKind.SYMLINK) else "something else has its name now"
        )
    for directory in ancestors_of(path):
        if entry := _stat(replica, directory):
            return (
                None if entry.kind is EntryKind.DIRECTORY else f"{show(directory)} is no longer a directory"
            )
    return None


def _is_wanted(replica: Replica, version: Version, at_ns: int | None) -> bool:
    return _stat(replica, version.path) is None if at_ns is None else version.replaced_ns >= at_ns


def _bring_back(replica: Replica, source: Replica, versions: list[Version]) -> None:
    storage = replica.storage
    with _changing(replica, [version.path for version in versions]) as shelf:
        for number, version in enumerate(versions):
            _stage_copy(replica, source, f"restore-{number}", version)
        storage.flush()
        for number, version in enumerate(versions):
            _make_parents(replica, version.path)
            current = _stat(replica, version.path)
            expect, keep = (current.stamp, shelf + b"/" + version.path) if current else (None, None)
            storage.publish(f"restore-{number}", version.path, expect, keep)
            replica.history.grew(current.size if current else 0)


def _stage_copy(replica: Replica, source: Replica, name: str, version: Version) -> None:
    storage, entry = replica.storage, version.entry
    if entry.kind is EntryKind.SYMLINK:
        storage.stage_link(name, entry.target, entry.mtime_ns)
        return
    reader, draft = source.storage.open(version.location), storage.stage(name)
    try:
        for offset in range(0, entry.size, READ_SIZE):
            replica.gate.check()
            draft.write(reader.read(offset, min(READ_SIZE, entry.size - offset)))
        draft.finish(0o644 if entry.mode is None else entry.mode, entry.mtime_ns)
    except BaseException:
        draft.close()
        raise
    finally:
        reader.close()


def _make_parents(replica: Replica, path: bytes) -> None:
    for directory in reversed(list(ancestors_of(path))):
        if _stat(replica, directory) is None:
            row = replica.index.row(directory)
            replica.storage.make_directory(directory, mode_to_revive(row) if row else 0o755)


@contextmanager
def _changing(replica: Replica, paths: list[bytes]) -> Iterator[bytes]:
    """Change `paths` as a user would, with a shelf in history at hand. A scan then tells the peers."""
    try:
        with replica.lock:
            replica.marker.verify()
            try:
                yield replica.history.new_shelf()
            finally:
                replica.storage.flush()
    finally:
        scan(replica, trees=paths)


def _stat(replica: Replica, path: bytes) -> Entry | None:
    try:
        return replica.storage.stat(path)
    except Missing:
        return None


def _path(row: Row) -> bytes:
    return row.path
