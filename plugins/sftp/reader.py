"""Reading a file in blocks, with more of them on their way the longer the reads stay in sequence."""

import threading
import time
from collections import OrderedDict
from concurrent.futures import Future

from asyncssh import SFTPClientFile

from syncd.storage import Changed, Entry, EntryKind, Reader
from syncd.storage.paths import shown
from syncd_plugins.sftp.background import Background, outcome
from syncd_plugins.sftp.entries import kind_of, stamp_of
from syncd_plugins.sftp.remote import Remote

_BLOCK_SIZE = 255 << 10
"""The most that OpenSSH sends in one answer."""
_MOST_AHEAD = 12
_BLOCKS_HELD = _MOST_AHEAD + 4


async def read_range(file: SFTPClientFile, offset: int, size: int) -> bytes:
    """Shorter only at the end of the file, whereas a server may send less than it was asked for."""
    data = b""
    while len(data) < size and (piece := await file.read(size - len(data), offset + len(data))):
        assert isinstance(piece, bytes)
        data += piece
    return data


async def _open(remote: Remote, path: bytes) -> tuple[SFTPClientFile, Entry]:
    asked = time.time()
    attrs = await remote.existing(path)
    if kind_of(attrs) is not EntryKind.FILE:
        raise Changed(f"{shown(path)} is not a regular file")
    file = await remote.sftp.open(remote.full(path), "rb")
    if stamp_of(await file.stat()) != stamp_of(attrs):
        await file.close()
        raise _changed(path)
    return file, remote.entry(attrs, asked)


class RemoteReader(Reader):
    def __init__(self, background: Background, remote: Remote, path: bytes) -> None:
        self._background = background
        self._path = path
        self._file, self.entry = background.run(path, _open(remote, path))
        self._lock = threading.Lock()
        self._blocks: OrderedDict[int, Future[bytes]] = OrderedDict()
        """By number, the least recently wanted first."""
        self._previous = -1
        self._ahead = 0

    def read(self, offset: int, size: int) -> bytes:
        end = min(offset + size, self.entry.size)
        pieces = []
        with self._lock:
            while offset < end:
                number, start = divmod(offset, _BLOCK_SIZE)
                pieces.append(self._block(number, (end - 1) // _BLOCK_SIZE)[start : start + end - offset])
                if not pieces[-1]:
                    raise _changed(self._path)
                offset += len(pieces[-1])
        return b"".join(pieces)

    def unchanged(self) -> bool:
        attrs = self._background.run(self._path, self._file.stat())
        return stamp_of(attrs) == self.entry.stamp

    def close(self) -> None:
        self._blocks = OrderedDict()
        self._background.start(self._path, self._file.close())

    def _block(self, number: int, last_wanted: int) -> bytes:
        if number != self._previous:
            self._ahead = min(2 * self._ahead + 1, _MOST_AHEAD) if number == self._previous + 1 else 0
            self._previous = number
        last = min(
            max(number + self._ahead, last_wanted), number + _MOST_AHEAD, (self.entry.size - 1) // _BLOCK_SIZE
        )
        for coming in range(number, last + 1):
            if coming not in self._blocks:
                self._blocks[coming] = self._fetch(coming * _BLOCK_SIZE)
            self._blocks.move_to_end(coming)
        while len(self._blocks) > _BLOCKS_HELD:
            self._blocks.popitem(last=False)
        return outcome(self._blocks[number])

    def _fetch(self, offset: int) -> Future[bytes]:
        size = min(_BLOCK_SIZE, self.entry.size - offset)
        return self._background.start(self._path, read_range(self._file, offset, size))


def _changed(path: bytes) -> Changed:
    return Changed(f"{shown(path)} was changed on the server while it was read")
