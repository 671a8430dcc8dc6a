"""Asking a running daemon. It blocks, so that such a command need not even import asyncio."""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from io import BufferedReader
from pathlib import Path
from typing import TypeVar

import msgspec

from syncd import __version__
from syncd.control.endpoint import address_in
from syncd.control.messages import Event, Failure, Request, Result, Welcome
from syncd.errors import SyncdError, UsageError
from syncd.text import show

T = TypeVar("T")


class NoDaemon(SyncdError):
    """Nothing was asked, because no daemon listens."""


class CutShort(SyncdError):
    """The daemon had the request, and gave no answer."""


def ask(
    config: Path, state_dir: Path, request: Request, kind: type[T], on_event: Callable[[Event], None]
) -> T:
    with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as lines:
        try:
            with address_in(state_dir) as address:
                connection.connect(address)
            welcome = lines.readline()
            if not welcome:
                raise ConnectionResetError
            _check(msgspec.json.decode(welcome, type=Welcome), config, state_dir)
            connection.sendall(msgspec.json.encode(request) + b"\n")
        except (FileNotFoundError, NotADirectoryError, ConnectionError):  # A killed daemon leaves its socket.
            raise NoDaemon("no daemon is running") from None
        except OSError as error:
            raise SyncdError(f"cannot reach the daemon in {show(str(state_dir))}: {error.strerror}") from None
        return msgspec.json.decode(_await_result(lines, on_event), type=kind)


def _check(welcome: Welcome, config: Path, state_dir: Path) -> None:
    if welcome.version != __version__:
        raise SyncdError(
            f"the daemon is syncd {welcome.version} and this is {__version__}. Restart the daemon"
        )
    with suppress(OSError):  # A daemon in a container has its own name for the file.
        if not os.path.samefile(welcome.config, config):
            raise UsageError(
                f"the daemon that uses {show(str(state_dir))} runs another config, {show(welcome.config)}. "
                "Pass that with --config, or give each config its own state_dir"
            )


def _await_result(lines: BufferedReader, on_event: Callable[[Event], None]) -> msgspec.Raw:
    decoder = msgspec.json.Decoder(Event | Result | Failure)
    with suppress(ConnectionError):
        while (line := lines.readline()).endswith(b"\n"):
            match message := decoder.decode(line):
                case Result(value):
                    return value
                case Failure(reason, is_usage):
                    raise (UsageError if is_usage else SyncdError)(reason)
                case _:
                    on_event(message)
    raise CutShort("the daemon stopped or reloaded before it had finished. See `syncd status`")
