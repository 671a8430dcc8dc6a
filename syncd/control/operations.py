"""Each request, carried out on a node, whether that is a daemon's or the command's own."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Literal, assert_never

from syncd.control import messages
from syncd.control.messages import Changes, Event, Operation, Progress
from syncd.errors import SyncdError, UsageError
from syncd.model.paths import is_within, name_of
from syncd.node import recovery
from syncd.node.folder import Folder
from syncd.node.node import Node
from syncd.node.one_pass import sync
from syncd.node.reports import ChangeReport, ConflictReport, Remark, SyncReport
from syncd.node.status import status
from syncd.replica import repairs
from syncd.text import show

_PROGRESS_SECONDS = 0.2


async def perform(node: Node, request: Operation, emit: Callable[[Event], None]) -> object:
    """`emit` is called on the event loop, and never after this has returned."""
    match request:
        case messages.Sync():
            return await _sync(node, request, emit)
        case messages.GetStatus():
            return await status(node)
        case messages.ListConflicts(name):
            return await recovery.conflicts(node, name)
        case messages.ListHistory(name, path, mirror, limit):
            path = _within(node.folder(name), path)
            return await recovery.history(node, name, path, mirror=mirror, limit=limit)
        case messages.Resolve(name, path, keep):
            return await _resolve(node, node.folder(name), path, keep)
        case messages.Restore(name, path, at, mirror):
            path, at_ns = _within(node.folder(name), path), None if at is None else 1000 * at
            return await recovery.restore(node, name, path, at_ns, mirror=mirror)
        case messages.Approve(name):
            return await recovery.approve(node, name)
        case messages.Reject(name):
            return await recovery.reject(node, name)
        case messages.Revert(name):
            return await recovery.revert(node, name)
        case messages.Reset(name, force):
            return await recovery.reset(node, name, force=force)
        case messages.Pause(selection, paused):
            for folder in node.select(selection):
                node.pause(folder, paused)
            return [folder.name for folder in node.select(selection)]
    assert_never(request)


async def _sync(node: Node, request: messages.Sync, emit: Callable[[Event], None]) -> SyncReport:
    loop, folders = asyncio.get_running_loop(), node.select(request.folder)

    def tell(changes: list[ChangeReport]) -> None:
        if listen in node.activity.listeners:
            emit(Changes(changes))

    def listen(changes: list[ChangeReport]) -> None:
        if changes and request.folder in (None, changes[0].folder):
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(tell, changes)

    async def report_progress() -> None:
        while request.shows_progress:
            await asyncio.sleep(_PROGRESS_SECONDS)
            emit(Progress([one for f in folders for pairing in f.pairings for one in pairing.transfers()]))

    if request.lists_changes:
        node.activity.listeners.append(listen)
    reporter = asyncio.create_task(report_progress())
    try:
        report = await sync(node, request.folder, dry_run=request.dry_run)
        await asyncio.sleep(0)  # The last changes may still be queued on the loop.
        alone = [folder.name for folder in folders if not folder.pairings]
        report.notices += [Remark(name, "it has no peers and no mirrors to sync with") for name in alone]
        return report
    finally:
        reporter.cancel()
        if request.lists_changes:
            node.activity.listeners.remove(listen)


async def _resolve(node: Node, folder: Folder, path: bytes, keep: bytes) -> list[ConflictReport]:
    """Returns the conflicts that were settled."""
    path = _within(folder, path)
    await node.open([folder])
    found = await folder.keeper.call(
        lambda replica: [one for one in repairs.conflicts(replica) if path in (one.path, one.copy.path)]
    )
    if not found:
        raise SyncdError(f"{show(path)} has no conflict copy. `syncd conflicts` lists those that have")
    return await recovery.resolve(node, folder.name, *_choice(folder, found, path, keep))


def _choice(
    folder: Folder, found: list[repairs.Conflict], path: bytes, keep: bytes
) -> tuple[bytes, Literal["current", "copy"]]:
    """A version can be named by its role, by its path, or by the device that wrote it."""
    if keep == b"current":
        return path, "current"
    if keep == b"copy":
        return path, "copy"
    wanted, current = _within(folder, keep), found[0].current
    named: list[tuple[bytes, Literal["current", "copy"]]] = [
        (one.copy.path, "copy")
        for one in found
        if wanted in (one.copy.path, name_of(one.copy.path), one.device.encode(), one.copy.author.encode())
    ]
    if current and wanted in (current.path, name_of(current.path), current.author.encode()):
        named.append((path, "current"))
    if len(named) == 1:
        return named[0]
    versions = [f"current (from {show(current.author)})"] if current else []
    versions += [f"{show(one.copy.path)} (from {show(one.device)})" for one in found]
    fault = "fits several versions" if named else "is none of the versions"
    raise UsageError(f"--keep {show(keep)} {fault} of {show(found[0].path)}. They are: {', '.join(versions)}")


def _within(folder: Folder, path: bytes) -> bytes:
    """`path` as the index spells it. An absolute one has to lie in the folder."""
    if not path.startswith(b"/"):
        return path
    root = os.fsencode(folder.config.path)
    for above in (root, os.path.realpath(root)):
        if is_within(path, above):
            return path[len(above) + 1 :]
    raise UsageError(f"{show(path)} is not in {folder.name}, which is at {show(folder.config.path)}")
