"""The commands that look at, or undo, what syncing has done to a folder and its mirrors."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from itertools import islice
from typing import Literal

from syncd.errors import SyncdError, UsageError
from syncd.model.paths import fault_in
from syncd.model.record import Record
from syncd.node.folder import Folder
from syncd.node.keeper import Keeper, State
from syncd.node.node import Node
from syncd.node.reports import ConflictReport, FileFacts, VersionReport
from syncd.replica import repairs
from syncd.replica.history import Version
from syncd.replica.replica import Replica
from syncd.text import show

_POLL_SECONDS = 0.05
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


async def conflicts(node: Node, name: str | None = None) -> list[ConflictReport]:
    """Of one folder, or of all that are ready."""
    folders = node.select(name)
    await node.open(folders)
    return [
        _conflict_report(folder, conflict)
        for folder in folders
        if name or folder.keeper.replica
        for conflict in await folder.keeper.call(lambda replica: list(repairs.conflicts(replica)))
    ]


async def resolve(
    node: Node, name: str, path: bytes, keep: Literal["current", "copy"]
) -> list[ConflictReport]:
    folder = await _opened(node, name)
    settled = await folder.keeper.call(repairs.resolve, _checked(path), keep)
    folder.stir()
    return [_conflict_report(folder, conflict) for conflict in settled]


async def history(
    node: Node, name: str, path: bytes = b"", *, mirror: str | None = None, limit: int | None = None
) -> list[VersionReport]:
    """Newest first. Each replica keeps what syncing replaced in it, so a mirror has its own history."""
    folder, top = await _opened(node, name), _checked(path)
    keeper = _keeper_of(folder, mirror)
    versions = await keeper.call(lambda replica: list(islice(replica.history.versions(top), limit)))
    return [_version_report(folder, version) for version in versions]


async def restore(
    node: Node, name: str, path: bytes, at_ns: int | None = None, *, mirror: str | None = None
) -> list[VersionReport]:
    """Into the folder itself, from its own history or from a mirror's."""
    folder = await _opened(node, name)
    source = await _keeper_of(folder, mirror).ready()

    def work(replica: Replica) -> list[Version]:
        with source.gate.entered():
            return repairs.restore(replica, source, _checked(path), at_ns)

    versions = await folder.keeper.call(work)
    folder.stir()
    return [_version_report(folder, version) for version in versions]


async def approve(node: Node, name: str) -> int:
    """Returns how many deletions were held. They are applied at once, whether or not the peer is there."""
    folder = await _opened(node, name)
    approved = await folder.keeper.call(repairs.held_paths) if folder.mirrors else set()

    def approve_the_same(mirror: Replica) -> int:
        held = repairs.held_paths(mirror)
        return repairs.approve(mirror) if held and held <= approved else 0

    counts = await _approve_on(folder.keepers, repairs.approve)
    await _catch_up(folder)
    # The mirrors have only now heard of these deletions, and need not ask a second time.
    await _approve_on([mirror.keeper for mirror in folder.mirrors], approve_the_same)
    return sum(counts)


async def reject(node: Node, name: str) -> int:
    """Returns how many deletions were held. The files go back with the next exchange."""
    folder = await _opened(node, name)
    counts = await _on_each(folder.keepers, repairs.reject)
    for mirror, count in zip(folder.mirrors, counts[1:], strict=True):
        if count:
            await mirror.give_back()
    await _catch_up(folder)
    return sum(counts)


async def revert(node: Node, name: str) -> int:
    """Returns how many paths differed. Content that a peer has to supply comes with the next exchange."""
    folder = await _opened(node, name)
    keepers = [keeper for keeper in folder.keepers if not keeper.settings.mode.announces]
    if not keepers:
        raise UsageError(f"{name} is {folder.config.mode} and has no mirror: there is nothing to revert")
    if folder.keeper in keepers and await folder.keeper.call(repairs.awaits_first_offer):
        raise SyncdError(f"{name} has not heard from a peer yet, so every file looks extra. Sync it first")
    await _catch_up(folder)
    counts = await _on_each(keepers, repairs.revert)
    await _catch_up(folder)
    return sum(counts)


async def reset(node: Node, name: str, *, force: bool = False) -> list[str]:
    """Start a new index for each halted replica, or with `force` for each, on whatever its root holds.

    Returns those roots.
    """
    folder = await _opened(node, name)
    await asyncio.gather(*(keeper.ready(retry=True) for keeper in folder.keepers), return_exceptions=True)
    halted = [keeper for keeper in folder.keepers if force or keeper.state is State.HALTED]
    for keeper in halted:
        await keeper.reset()
    return [show(keeper.settings.location) for keeper in halted]


async def _opened(node: Node, name: str) -> Folder:
    await node.open([folder := node.folder(name)])
    return folder


async def _on_each(keepers: list[Keeper], work: Callable[[Replica], int]) -> list[int]:
    """A mirror that is away is passed over. The folder itself being away is an error."""
    return [await k.call(work) if k.replica or not k.settings.is_mirror else 0 for k in keepers]


async def _approve_on(keepers: list[Keeper], work: Callable[[Replica], int]) -> list[int]:
    """It also waits for the deletions that a running exchange applies instead."""
    counts = await _on_each(keepers, work)
    for keeper, count in zip(keepers, counts, strict=True):
        while count and not await keeper.call(repairs.apply_approved):
            await asyncio.sleep(_POLL_SECONDS)
    return counts


async def _catch_up(folder: Folder) -> None:
    for mirror in folder.mirrors:
        if mirror.keeper.replica:
            await mirror.catch_up()
    folder.request_all()
    folder.stir()


def _keeper_of(folder: Folder, mirror: str | None) -> Keeper:
    if mirror is None:
        return folder.keeper
    for one in folder.mirrors:
        if mirror in (one.keeper.settings.location, one.pairing.name):
            return one.keeper
    known = ", ".join(one.pairing.name for one in folder.mirrors) or "none"
    raise UsageError(f"{folder.name} has no mirror {show(mirror)} (it has: {known})")


def _checked(path: bytes) -> bytes:
    if path and (fault := fault_in(path)):
        raise UsageError(f"{show(path)}: {fault}")
    return path


def _facts(record: Record) -> FileFacts:
    return FileFacts(record.kind.name.lower(), record.size, record.mtime_ns / 1e9)


def _conflict_report(folder: Folder, conflict: repairs.Conflict) -> ConflictReport:
    current = _facts(conflict.current) if conflict.current else None
    path, copy = show(conflict.path), show(conflict.copy.path)
    return ConflictReport(folder.name, path, copy, conflict.device, current, _facts(conflict.copy))


def _version_report(folder: Folder, version: Version) -> VersionReport:
    replaced, entry = _EPOCH + timedelta(microseconds=version.replaced_ns // 1000), version.entry
    facts = FileFacts(entry.kind.name.lower(), entry.size, entry.mtime_ns / 1e9)
    return VersionReport(folder.name, show(version.path), replaced.isoformat(timespec="microseconds"), facts)
