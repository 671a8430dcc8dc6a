"""All that lives from `connect` to `close`. Importing this imports asyncssh."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path

from syncd.storage import PRIVATE, Changed, Listing, Missing, Permanent, Reader, StorageError
from syncd.storage.paths import join
from syncd_plugins.sftp.background import Background, outcome
from syncd_plugins.sftp.changes import Changes
from syncd_plugins.sftp.directories import Directories
from syncd_plugins.sftp.entries import is_directory_stamp
from syncd_plugins.sftp.options import Address, SftpOptions
from syncd_plugins.sftp.probe import probe
from syncd_plugins.sftp.reader import RemoteReader
from syncd_plugins.sftp.remote import Remote
from syncd_plugins.sftp.staging import STAGING, Staging

_LISTINGS_AT_ONCE = 32


class Session:
    def __init__(self, address: Address, options: SftpOptions, scratch: Path) -> None:
        self.remote = Remote(address, options)
        self._background = Background(self.remote)
        self.run = self._background.run
        self._directories = Directories(self.remote, scratch)
        self.changes = Changes(self.remote, self._directories)
        self.staging = Staging(self._background, self.remote, self._directories, self.changes)
        self._connecting = asyncio.Lock()
        self._probed = False

    async def connect(self, *, create: bool, read_only: bool) -> None:
        async with self._connecting, self._directories.mode_lock:
            if await self.remote.connect(create=create and not read_only):
                self._probed = False
            self._directories.recall_modes()
            if read_only:
                return
            await self._directories.restore_modes()
        if not self._probed:
            await self.staging.prepare()
            self.remote.features = await probe(self.remote, STAGING)
            self._probed = True

    def close(self) -> None:
        with contextlib.suppress(StorageError):
            self.staging.flush()
        with contextlib.suppress(StorageError):
            self.run(b"", self.remote.disconnect())
        self._background.stop()

    def open(self, path: bytes) -> Reader:
        return RemoteReader(self._background, self.remote, path)

    def flush(self) -> None:
        self.staging.flush()
        self.run(b"", self._directories.flush())

    def walk(self, top: bytes, descend: Callable[[bytes], bool]) -> Iterator[Listing]:
        waiting = [top]
        asked: deque[tuple[bytes, Future[Listing]]] = deque()
        while waiting or asked:
            while waiting and len(asked) < _LISTINGS_AT_ONCE:
                path = waiting.pop()
                asked.append((path, self._background.start(path, self.remote.listing(path))))
            path, answer = asked.popleft()
            try:
                listing = outcome(answer)
            except (Missing, Changed, Permanent) as error:
                if path == top and isinstance(error, Missing):
                    raise
                listing = Listing(path, {}, error)
            if not path:
                listing.stamps.pop(PRIVATE, None)
            inside = [join(path, name) for name, stamp in listing.stamps.items() if is_directory_stamp(stamp)]
            yield listing
            waiting.extend(filter(descend, inside))
