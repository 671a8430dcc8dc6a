"""`syncd get` and `syncd distance`: one local file against one of a peer's, with no index on this side."""

import asyncio
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from blake3 import blake3
from msgspec import Struct

from syncd.delta import Unreadable
from syncd.errors import SyncdError, UsageError
from syncd.exchange.single import ask_for, get_file
from syncd.model.paths import fault_in, name_of
from syncd.model.record import Record
from syncd.net.wire import Role
from syncd.node.node import Node
from syncd.node.peer import Peer
from syncd.strings.party import Party
from syncd.text import show

if TYPE_CHECKING:
    from syncd.strings.distance import Measured

_ATTEMPTS = 3
"""As in a folder's exchange: a new seed, and then no basis."""


class Remote(NamedTuple):
    peer: str
    folder: str
    path: bytes


class GetReport(Struct):
    """The output of `get --json`, so its fields are public."""

    path: str
    size: int
    bytes_sent: int
    bytes_received: int
    round_trips: int
    methods: list[str]


async def get(node: Node, remote: Remote, destination: Path, basis: Path | None) -> GetReport:
    """`destination` is replaced whole or not at all. Without `basis`, its old content serves as one."""
    target = _target(destination, remote)
    basis = basis or (target if os.access(target, os.R_OK) else None)
    with ExitStack() as stack:
        old = stack.enter_context(closing(_Basis(basis))) if basis else None
        draft = stack.enter_context(closing(_Draft(target)))
        peer = await _greeted(node, remote)
        for attempt in range(_ATTEMPTS):
            usable = old if attempt < _ATTEMPTS - 1 else None
            party = get_file(remote.path, usable, draft.start, secrets.randbits(32))
            record, outcome = await peer.client.exchange(Role.GET, remote.folder, party)
            if outcome.complete and draft.holds(record):
                await asyncio.to_thread(draft.publish, record)
                traffic, methods = peer.line.traffic, [str(method) for method in outcome.methods]
                return GetReport(
                    show(bytes(target)),
                    record.size,
                    traffic.sent,
                    traffic.received,
                    traffic.round_trips,
                    methods,
                )
    raise SyncdError(f"{show(remote.path)} keeps changing on {peer.name}, or cannot be read there")


async def distance_to(node: Node, content: bytes, remote: Remote, method: str) -> "Measured":
    """The bits and rounds are the method's own, as between two local files: no TLS, HTTP or opening."""
    from syncd.strings import distance

    def measure() -> Party[distance.Measured]:
        yield from ask_for(remote.path)
        size, rounds, heard, was_speaking = 0, 0, None, False
        with closing(distance.alice(content, method, seed=secrets.randbits(64))) as alice:
            while True:
                try:
                    said = alice.send(heard)
                except StopIteration as stop:
                    found: distance.Reconciled = stop.value
                    return distance.Measured(found.distance, found.method, 8 * size, rounds, found.sent_whole)
                rounds += said is not None and not was_speaking
                heard, was_speaking = (yield said), said is not None
                size += len(said or heard or b"")

    peer = await _greeted(node, remote)
    return await peer.client.exchange(Role.DISTANCE, remote.folder, measure())


async def _greeted(node: Node, remote: Remote) -> Peer:
    if remote.peer not in node.peers:
        known = ", ".join(node.peers) or "none"
        raise UsageError(f"there is no peer {show(remote.peer)} in the config (it has: {known})")
    if fault := fault_in(remote.path):
        raise UsageError(f"{show(remote.path)}: {fault}")
    peer = node.peers[remote.peer]
    try:
        await peer.hello(only_looking=True)
    except SyncdError as error:
        raise SyncdError(f"{peer.name}: {error}") from None
    return peer


def _target(destination: Path, remote: Remote) -> Path:
    """Renaming over a link or a device would replace it, and not what it stands for."""
    if os.path.isdir(destination):
        destination /= os.fsdecode(name_of(remote.path))
    target = Path(os.path.realpath(destination))
    if os.path.lexists(target) and not os.path.isfile(target):
        raise UsageError(f"{show(bytes(destination))} is not a regular file, so it cannot be replaced")
    return target


class _Basis:
    def __init__(self, path: Path) -> None:
        try:
            self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise UsageError(f"cannot read the basis {show(bytes(path))}: {error.strerror}") from None
        status = os.fstat(self._descriptor)
        self.size = status.st_size
        if not stat.S_ISREG(status.st_mode):
            self.close()
            raise UsageError(f"the basis {show(bytes(path))} is not a regular file")

    def read(self, offset: int, size: int) -> bytes:
        try:
            data = os.pread(self._descriptor, size, offset)
        except OSError as error:
            raise Unreadable(str(error)) from error
        if len(data) != size:
            raise Unreadable("the basis has shrunk")
        return data

    def saved_chunks(self) -> None:
        return None

    def close(self) -> None:
        os.close(self._descriptor)


class _Draft:
    """Where the system allows, it has no name until it is whole: no watcher sees it, no kill leaves it."""

    def __init__(self, target: Path) -> None:
        self._target, self._path = target, target.with_name(f".syncd-get-{secrets.token_hex(6)}")
        self._hash = blake3()
        with self._writing():
            nameless = _open_nameless(target.parent)
            self._has_name = nameless is None
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            self._file = os.fdopen(os.open(self._path, flags, 0o600) if nameless is None else nameless, "wb")

    def start(self, _: Record) -> "_Draft":
        with self._writing():
            self._file.seek(0)
            self._file.truncate()
        self._hash = blake3()
        return self

    def write(self, data: bytes | memoryview) -> None:
        self._hash.update(data)
        with self._writing():
            self._file.write(data)

    def holds(self, record: Record) -> bool:
        return self._hash.digest() == record.content

    def publish(self, record: Record) -> None:
        descriptor = self._file.fileno()
        with self._writing():
            self._file.flush()
            with suppress(PermissionError):  # FAT has no modes.
                os.fchmod(descriptor, record.mode)
            os.utime(descriptor, ns=(record.mtime_ns, record.mtime_ns))
            os.fsync(descriptor)
            directory = os.open(self._target.parent, os.O_RDONLY)
            try:
                if not self._has_name:
                    os.link(f"/proc/self/fd/{descriptor}", self._path.name, dst_dir_fd=directory)
                os.replace(self._path, self._target)
                os.fsync(directory)
            finally:
                os.close(directory)

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()
        with suppress(OSError):
            self._path.unlink()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SyncdError(f"cannot write {show(bytes(self._target))}: {error.strerror}") from None


def _open_nameless(directory: Path) -> int | None:
    with suppress(AttributeError, OSError):
        if os.path.isdir("/proc/self/fd"):
            return os.open(directory, os.O_WRONLY | os.O_TMPFILE, 0o600)
    return None
