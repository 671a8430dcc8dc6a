"""Getting a request carried out: by the daemon if one runs, and otherwise by a node in this process."""

import os
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, cast

from syncd import config as configuration
from syncd.cli import output
from syncd.control import client
from syncd.control.messages import Event, Operation, Reload, Sync
from syncd.errors import UsageError
from syncd.node.lock import InUse, own_indexes

if TYPE_CHECKING:
    from syncd.config import Config
    from syncd.node.node import Node

T = TypeVar("T")

_RETRY_SECONDS = 0.1
_QUIET_RETRIES = 5


def _ignore(_: Event) -> None:
    pass


def perform(path: Path, request: Operation, kind: type[T], on_event: Callable[[Event], None] = _ignore) -> T:
    """Waits for as long as a daemon is starting or stopping, or another command has the indexes."""
    state_dir, retries = configuration.state_dir_of(path), 0
    while True:
        try:
            return client.ask(path, state_dir, request, kind, on_event)
        except client.CutShort:
            if not request.repeatable:
                raise
        except client.NoDaemon:
            with ExitStack() as stack:
                if config := _take_indexes(path, stack):
                    return cast(T, _perform_here(config, request, on_event))
        if (retries := retries + 1) == _QUIET_RETRIES:
            output.warn(f"syncd: waiting for another syncd, which is using {state_dir}")
        time.sleep(_RETRY_SECONDS)


def reload_daemon(path: Path) -> bool:
    """Returns whether the config had changed. Raises `NoDaemon`."""
    return client.ask(path, configuration.state_dir_of(path), Reload(), bool, _ignore)


def with_node(config: "Config", work: Callable[["Node"], Awaitable[T]], *, read_only: bool = False) -> T:
    """Work that opens a folder needs the indexes' lock. Work that only dials needs none."""
    import asyncio

    from syncd.cli import logs
    from syncd.node.node import node_for_a_command

    async def run() -> T:
        async with node_for_a_command(config, read_only=read_only) as node:
            return await work(node)

    logs.for_a_command()
    return asyncio.run(run())


def _take_indexes(path: Path, stack: ExitStack) -> "Config | None":
    from syncd.net.identity import Identity

    config = configuration.load(path)
    _refuse_root_as_a_guest(config.state_dir)
    if not (config.state_dir / "index.lock").exists():
        Identity.load(config.state_dir)  # It makes the directory, and makes it private while it is empty.
    with suppress(InUse):
        stack.enter_context(own_indexes(config.state_dir))
        return config
    return None


def _refuse_root_as_a_guest(state_dir: Path) -> None:
    """The files that root made, there and in the folders, would lock their owner's daemon out."""
    from syncd.net.identity import KEY_FILE

    with suppress(OSError):
        if os.geteuid() == 0 and (owner := (state_dir / KEY_FILE).stat().st_uid):
            raise UsageError(
                f"no daemon is running, and {state_dir} is another user's. Start the daemon, "
                f"or run this as that user: sudo -u '#{owner}' syncd ..."
            )


def _perform_here(config: "Config", request: Operation, on_event: Callable[[Event], None]) -> object:
    from syncd.control import operations

    read_only = isinstance(request, Sync) and request.dry_run
    return with_node(config, lambda node: operations.perform(node, request, on_event), read_only=read_only)
