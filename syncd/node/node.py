"""A device under one config. The caller holds `lock.own_indexes` for as long as it is in use."""

import asyncio
import shutil
import tempfile
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path

from syncd.config import Config
from syncd.errors import SyncdError, UsageError
from syncd.net.identity import Identity
from syncd.net.line import Line
from syncd.net.throttle import Throttle
from syncd.node.activity import Activity
from syncd.node.folder import Folder
from syncd.node.peer import Peer
from syncd.node.process import prepare_process
from syncd.text import show


class Node:
    def __init__(self, config: Config, activity: Activity, *, scratch_copy: Path | None = None) -> None:
        """With `scratch_copy`, the indexes are those in that directory, and no storage is written to."""
        self.config, self.activity = config, activity
        self.identity = replace(Identity.load(config.state_dir), traffic_of=activity.traffic.__getitem__)
        self.is_live = False
        if own := next((peer for peer in config.peers if peer.id == self.identity.id), None):
            raise UsageError(
                f"the peer {own.name} has this device's own ID. Use what `syncd id` prints there"
            )
        state_dir, read_only = scratch_copy or config.state_dir, scratch_copy is not None
        self.folders = {f.name: Folder(f, config, activity, state_dir, read_only) for f in config.folders}
        for folder in self.folders.values():
            for keeper in folder.keepers:
                keeper.pause(self._pause_flag(folder).exists())
        outgoing, incoming = Throttle(config.bandwidth_limit), Throttle(config.bandwidth_limit)
        self.peers = {
            peer.name: Peer(
                *(peer, config.name, self.identity, Line(activity.traffic[peer.id], outgoing, incoming)),
                {name: f.peers[peer.name] for name, f in self.folders.items() if peer.name in f.peers},
            )
            for peer in config.peers
        }

    def folder(self, name: str) -> Folder:
        if name not in self.folders:
            known = ", ".join(self.folders) or "none"
            raise UsageError(f"there is no folder {show(name)} in the config (it has: {known})")
        return self.folders[name]

    def select(self, name: str | None) -> list[Folder]:
        return list(self.folders.values()) if name is None else [self.folder(name)]

    def pause(self, folder: Folder, paused: bool) -> None:
        """It lasts across restarts."""
        try:
            if paused:
                self._pause_flag(folder).touch()
            else:
                self._pause_flag(folder).unlink(missing_ok=True)
        except OSError as error:
            raise SyncdError(f"cannot write to {self.config.state_dir}: {error.strerror}") from None
        for keeper in folder.keepers:
            keeper.pause(paused)

    async def open(self, folders: Iterable[Folder]) -> None:
        """Without a daemon, open and scan these folders. With one, they already are."""
        await asyncio.gather(*(keeper.ensure_open() for folder in folders for keeper in folder.keepers))

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Listen, dial, watch and sync, for as long as the context lasts."""
        self.is_live = True
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self.close)
            if self.config.listen:
                from syncd.net.server import PeerServer  # A command that only dials need not import it.

                server = PeerServer(self.identity, {peer.config.id: peer for peer in self.peers.values()})
                await server.start(self.config.listen)
                stack.push_async_callback(server.stop)
            work = [task for folder in self.folders.values() for task in folder.tasks()]
            work += [peer.run() for peer in self.peers.values() if peer.config.address]
            stack.push_async_callback(_stop, [asyncio.create_task(one) for one in work])
            yield

    async def close(self) -> None:
        await asyncio.gather(*(peer.close() for peer in self.peers.values()))
        for folder in self.folders.values():
            await asyncio.gather(*(keeper.close() for keeper in folder.keepers))
            if folder.hook:
                await (folder.hook.stop() if self.is_live else folder.hook.finish())

    def _pause_flag(self, folder: Folder) -> Path:
        return self.config.state_dir / f"{folder.name}.paused"


async def _stop(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


@asynccontextmanager
async def node_for_a_command(config: Config, *, read_only: bool = False) -> AsyncIterator[Node]:
    """A node without a daemon. Read-only, it works on a copy of the indexes and writes to no folder."""
    prepare_process()
    async with AsyncExitStack() as stack:
        copy = None
        if read_only:
            Identity.load(config.state_dir)
            copy = Path(
                stack.enter_context(tempfile.TemporaryDirectory(dir=config.state_dir, prefix=".copy"))
            )
            for pattern in ("*.db", "*.db-wal"):
                for file in config.state_dir.glob(pattern):
                    with suppress(FileNotFoundError):
                        shutil.copyfile(file, copy / file.name)
        node = Node(config, Activity(logs=False), scratch_copy=copy)
        stack.push_async_callback(node.close)
        yield node
