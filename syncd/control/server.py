"""The daemon's end of the control socket."""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeAlias

import msgspec

from syncd import __version__
from syncd.control.endpoint import NAME, address_in
from syncd.control.messages import Event, Failure, Operation, Reload, Result, Welcome
from syncd.errors import SyncdError, UsageError
from syncd.text import show

Handler: TypeAlias = Callable[[Operation | Reload, Callable[[Event], None]], Awaitable[object]]

log = logging.getLogger("syncd")

_LARGEST_REQUEST = 1 << 20
_MOST_UNREAD = 32 << 20
"""A command that has stopped reading, as under a pager, must not fill the daemon's memory."""


@asynccontextmanager
async def serving(state_dir: Path, config: Path, handle: Handler) -> AsyncIterator[None]:
    """The caller holds `only_daemon`, so a socket that is already there is a dead daemon's.

    A request runs to its end even if its command leaves: an exchange that was dropped halfway would keep
    the daemon's own waiting until the peer gave up on it.
    """
    welcome, visits = Welcome(__version__, bytes(config.absolute())), set[asyncio.Task[None]]()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        visits.add(visit := asyncio.create_task(_visit(welcome, handle, reader, writer)))
        visit.add_done_callback(visits.discard)

    server = await asyncio.start_unix_server(accept, sock=_bind(state_dir), limit=_LARGEST_REQUEST)
    try:
        yield
    finally:
        with suppress(OSError):
            (state_dir / NAME).unlink()
        server.close()
        for visit in visits:
            visit.cancel()
        await asyncio.gather(*visits, return_exceptions=True)


def _bind(state_dir: Path) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        (state_dir / NAME).unlink(missing_ok=True)
        with address_in(state_dir) as address:
            listener.bind(address)
        os.chmod(state_dir / NAME, 0o600)  # Nobody can connect before it listens.
    except OSError as error:
        listener.close()
        raise SyncdError(f"cannot make {show(str(state_dir / NAME))}: {error.strerror}") from None
    return listener


async def _visit(
    welcome: Welcome, handle: Handler, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    try:
        _send(writer, welcome)
        try:
            request = msgspec.json.decode(await reader.readline(), type=Operation | Reload)
        except (ValueError, msgspec.DecodeError, RecursionError, ConnectionError) as error:
            _send(writer, Failure(f"the daemon cannot read the request: {error}", is_usage=True))
        else:
            _send(writer, await _ending(handle(request, partial(_send, writer))))
    finally:
        writer.close()


async def _ending(work: Awaitable[object]) -> Result | Failure:
    try:
        return Result(msgspec.Raw(msgspec.json.encode(await work)))
    except SyncdError as error:
        message = str(error).encode(errors="backslashreplace").decode()
        return Failure(message, isinstance(error, UsageError))
    except Exception as error:
        log.exception("a command failed with an internal error")
        return Failure(f"an internal error, of which the daemon's log has more: {error!a}", is_usage=False)


def _send(writer: asyncio.StreamWriter, message: Welcome | Event | Result | Failure) -> None:
    if writer.is_closing():
        return
    if writer.transport.get_write_buffer_size() > _MOST_UNREAD:
        message = Failure("the output was not read in time. The daemon carries on", is_usage=False)
    writer.write(msgspec.json.encode(message) + b"\n")
    if isinstance(message, Failure):
        writer.close()
