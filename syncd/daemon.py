"""The daemon: one node at a time, until a signal says to stop or to read the config again."""

import asyncio
import logging
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from syncd import __version__
from syncd import config as configuration
from syncd.config import Config
from syncd.control import dashboard, notify, server
from syncd.control.messages import Event, Operation, Reload
from syncd.control.operations import perform
from syncd.errors import SyncdError, UsageError
from syncd.net.address import Address
from syncd.net.identity import Identity
from syncd.node.activity import Activity
from syncd.node.lock import InUse, only_daemon, own_indexes
from syncd.node.node import Node
from syncd.node.process import prepare_process
from syncd.text import show

log = logging.getLogger("syncd")


class Daemon:
    node: Node

    def __init__(
        self, path: Path, config: Config, on_config: Callable[[Config], None] = lambda config: None
    ) -> None:
        """`on_config` is told of each config that comes into force."""
        self._path, self._config, self._on_config = path, config, on_config
        self.activity = Activity()
        self._serving, self._dashboard = AsyncExitStack(), AsyncExitStack()
        self._dashboard_address: Address | None = None
        self._reloading, self._stop = asyncio.Lock(), asyncio.Event()
        self._operations: set[asyncio.Task[object]] = set()
        self._failure: SyncdError | None = None

    async def run(self) -> None:
        prepare_process()
        loop, reloads = asyncio.get_running_loop(), set[asyncio.Task[None]]()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop.set)

        def on_hangup() -> None:
            reloads.add(task := asyncio.create_task(self._reload_or_say_why()))
            task.add_done_callback(reloads.discard)

        state_dir = self._config.state_dir
        identity = Identity.load(state_dir)
        async with AsyncExitStack() as stack:
            stack.enter_context(only_daemon(state_dir))
            await self._reloading.acquire()
            loop.add_signal_handler(signal.SIGHUP, on_hangup)
            if not await self._wait_for_indexes(stack):
                return
            await stack.enter_async_context(server.serving(state_dir, self._path, self._handle))
            stack.push_async_callback(self._dashboard.aclose)
            stack.push_async_callback(self._retire_node)
            with suppress(SyncdError):  # A command may have edited it while there was no socket to tell.
                self._config = self._load()
            self._introduce(identity)
            await self._serve(Node(self._config, self.activity))
            self._reloading.release()
            notify.ready()
            await self._stop.wait()
            await self._reloading.acquire()
            notify.stopping()
        if self._failure:
            raise self._failure
        log.info("stopped")

    async def reload(self) -> bool:
        """Returns whether the config had changed. Raises if it is bad, and the old one stays in force."""
        async with self._reloading:
            notify.reloading()
            try:
                config = await asyncio.to_thread(self._load)
                if config == self._config:
                    log.info("%s has not changed", show(str(self._path)))
                    return False
                await self._replace_node(Node(config, self.activity))
                log.info("reloaded %s", show(str(self._path)))
                return True
            except SyncdError as error:
                log.error("keeping the old config: %s", error)
                raise
            finally:
                notify.ready()

    async def _reload_or_say_why(self) -> None:
        with suppress(SyncdError):
            await self.reload()

    async def _handle(self, request: Operation | Reload, emit: Callable[[Event], None]) -> object:
        if isinstance(request, Reload):
            return await self.reload()
        async with self._reloading:
            self._operations.add(operation := asyncio.create_task(perform(self.node, request, emit)))
        operation.add_done_callback(self._operations.discard)
        return await operation

    def _load(self) -> Config:
        config = configuration.load(self._path)
        if config.state_dir != self._config.state_dir:
            raise UsageError("state_dir has changed, which takes a restart")
        return config

    async def _replace_node(self, node: Node) -> None:
        await self._retire_node()
        try:
            await self._serve(node)
        except SyncdError:
            await self._retire_node()
            try:
                await self._serve(Node(self._config, self.activity))
            except SyncdError as error:  # Better to exit than to seem alive and sync nothing.
                self._failure = error
                self._stop.set()
            raise

    async def _serve(self, node: Node) -> None:
        await self._serving.enter_async_context(node.serving())
        self.node, address = node, node.config.dashboard
        if address != self._dashboard_address:
            await self._dashboard.aclose()
            self._dashboard_address = None
            if address:
                page = dashboard.serving(lambda: self.node, address, node.config.state_dir)
                await self._dashboard.enter_async_context(page)
                self._dashboard_address = address
        self._config = node.config
        self._on_config(node.config)

    async def _retire_node(self) -> None:
        for operation in self._operations:
            operation.cancel()
        await asyncio.gather(*self._operations, return_exceptions=True)
        await self._serving.aclose()

    async def _wait_for_indexes(self, stack: AsyncExitStack) -> bool:
        """A command that was started without a daemon may still be at work. False if told to stop."""
        has_said = False
        while not self._stop.is_set():
            try:
                stack.enter_context(own_indexes(self._config.state_dir))
                return True
            except InUse:
                if not has_said:
                    log.info("waiting for a command that is using %s", show(str(self._config.state_dir)))
                has_said = True
                await asyncio.sleep(0.1)
        return False

    def _introduce(self, identity: Identity) -> None:
        config = self._config
        reach = f"listening on {config.listen}" if config.listen else "dialling only"
        log.info("syncd %s on %s, %s, with the ID %s", __version__, config.name, reach, identity.id)
        for folder in config.folders:
            if partners := ", ".join((*folder.peers, *map(show, folder.mirrors))):
                if folder.mode.announces:
                    log.info(
                        "%s: drop a file into %s, and it goes to %s", folder.name, show(folder.path), partners
                    )
            else:
                log.warning("%s: it has no peers and no mirrors, so it is copied nowhere", folder.name)
        if not config.folders:
            log.info("there is no folder yet. Add one with `syncd folder add PATH`")
