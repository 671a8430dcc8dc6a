"""The storage contract on an SFTP server."""

import threading
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from syncd.storage import Capabilities, Draft, Entry, Listing, Options, Reader, Storage, Transient
from syncd_plugins.sftp.options import SftpOptions, parse_url

if TYPE_CHECKING:
    from syncd_plugins.sftp.session import Session

_SECOND = 10**9
_CONCURRENCY = 32


class SftpStorage(Storage):
    options_model = SftpOptions
    capabilities = Capabilities(
        symlinks=True, modes=True, mtime_precision_ns=_SECOND, concurrency=_CONCURRENCY
    )

    def __init__(self, url: str, options: Options, scratch: Path) -> None:
        if not find_spec("asyncssh"):
            raise ValueError(
                'sftp:// needs the extra "sftp": in the checkout of syncd, run pip install ".[sftp]"'
            )
        assert isinstance(options, SftpOptions)
        self._options = options
        self._address = parse_url(url)
        self._scratch = scratch
        self._lock = threading.Lock()
        self._opened: Session | None = None
        self.location = self._address.url(self._address.directory)
        self.poll_seconds = options.poll_seconds

    def connect(self, *, create: bool = False, read_only: bool = False) -> None:
        with self._lock:
            if self._opened is None:
                # asyncssh names ciphers that cryptography has deprecated, which is nothing for a user to see.
                warnings.filterwarnings("ignore", module=r"asyncssh\.crypto\.")
                from syncd_plugins.sftp.session import Session

                self._opened = Session(self._address, self._options, self._scratch)
            session = self._opened
        session.run(b"", session.connect(create=create, read_only=read_only))
        features = session.remote.features
        self.location = self._address.url(session.remote.root)
        self.capabilities = Capabilities(
            symlinks=features.symlinks,
            modes=features.modes,
            mtime_precision_ns=_SECOND,
            folds_names=features.folds_names,
            atomic_replace=features.posix_rename and features.hard_links,
            concurrency=_CONCURRENCY,
        )

    def close(self) -> None:
        with self._lock:
            session, self._opened = self._opened, None
        if session is not None:
            session.close()

    def stat(self, path: bytes) -> Entry:
        return self._session.run(path, self._session.remote.stat(path))

    def walk(self, top: bytes, descend: Callable[[bytes], bool]) -> Iterator[Listing]:
        return self._session.walk(top, descend)

    def open(self, path: bytes) -> Reader:
        return self._session.open(path)

    def stage(self, name: str, *, resume: bool = False) -> Draft:
        return self._session.staging.stage(name, resume=resume)

    def stage_link(self, name: str, target: bytes, mtime_ns: int) -> None:
        self._session.staging.stage_link(name, target, mtime_ns)

    def drafts(self) -> dict[str, int]:
        return self._session.staging.times()

    def discard(self, name: str) -> None:
        self._session.staging.discard(name)

    def publish(self, name: str, path: bytes, expect: bytes | None, keep: bytes | None = None) -> Entry:
        session = self._session
        entry = session.run(
            path, session.changes.publish(*session.staging.finished(name), path, expect, keep)
        )
        session.staging.forget(name)
        return entry

    def make_directory(self, path: bytes, mode: int) -> Entry:
        return self._session.run(path, self._session.changes.make_directory(path, mode))

    def set_metadata(self, path: bytes, expect: bytes, mode: int, mtime_ns: int) -> Entry:
        return self._session.run(path, self._session.changes.set_metadata(path, expect, mode, mtime_ns))

    def move(self, source: bytes, target: bytes, expect: bytes) -> Entry:
        return self._session.run(target, self._session.changes.move(source, target, expect))

    def remove(self, path: bytes, expect: bytes) -> None:
        self._session.run(path, self._session.changes.remove(path, expect))

    def flush(self) -> None:
        self._session.flush()

    @property
    def _session(self) -> "Session":
        if (session := self._opened) is None:
            raise Transient(f"{self.location} is not connected")
        return session
