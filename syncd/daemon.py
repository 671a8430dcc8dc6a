"""The daemon: one node at a time, until a signal says to stop or to read the config again."""

import asyncio
import logging
import signal
from contextlib import AsyncExitStack
from pathlib import Path

from syncd import config as configuration
from syncd.config import Config
from syncd.errors import SyncdError, UsageError
from syncd.net.identity import Identity
from syncd.node.activity import Activity
from syncd.node.lock import InUse, only_daemon, own_indexes
from syncd.node.node import Node
from syncd.node.process import prepare_process

log = logging.getLogger("syncd")


class Daemon:
    node: Node

    def __init__(self, path: Path, config: Config) -> None:
        self._path, self._config = path, config
        self.activity = Activity()
        self._serving = AsyncExitStack()
        self._reloading = asyncio.Lock()

    async def run(self) -> None:
        prepare_process()
        loop, stop, reloads = asyncio.get_running_loop(), asyncio.Event(), set[asyncio.Task[None]]()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)

        def on_hangup() -> None:
            reloads.add(task := asyncio.create_task(self._reload_or_say_why()))
            task.add_done_callback(reloads.discard)

        Identity.load(self._config.state_dir)
        async with AsyncExitStack() as stack:
            stack.enter_context(only_daemon(self._config.state_dir))
            async with self._reloading:
                loop.add_signal_handler(signal.SIGHUP, on_hangup)
                await self._wait_for_indexes(stack)
                await self._serve(Node(self._config, self.activity))
            try:
                await stop.wait()
            finally:
                await self._reloading.acquire()
                await self._serving.aclose()

    async def reload(self) -> None:
        """Raises if the config is bad, and then the old one stays in force."""
        async with self._reloading:
            config = await asyncio.to_thread(configuration.load, self._path)
            if config.state_dir != self._config.state_dir:
                raise UsageError("state_dir has changed, which takes a restart")
            if config == self._config:
                return
            node = Node(config, self.activity)
            await self._serving.aclose()
            try:
                await self._serve(node)
            except SyncdError:
                await self._serve(Node(self._config, self.activity))
                raise
            self._config = config
            log.info("reloaded %s", self._path)

    async def _reload_or_say_why(self) -> None:
        try:
            await self.reload()
        except SyncdError as error:
            log.error("keeping the old config: %s", error)

    async def _serve(self, node: Node) -> None:
        await self._serving.enter_async_context(node.serving())
        self.node = node

    async def _wait_for_indexes(self, stack: AsyncExitStack) -> None:
        """A command that was started without a daemon may still be at work."""
        while True:
            try:
                return stack.enter_context(own_indexes(self._config.state_dir))
            except InUse:
                await asyncio.sleep(0.1)
