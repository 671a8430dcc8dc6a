"""Drafts, as local files. An upload must name its key at the start, and a draft has none until published."""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from syncd.storage import Draft, Transient
from syncd.storage.paths import draft_name
from syncd_plugins.s3.objects import metadata


class Spool:
    def __init__(self, scratch: Path) -> None:
        self._directory = scratch / "drafts"
        self.finished: dict[str, dict[str, str]] = {}
        """The headers of each draft that is ready. After a restart every draft is unfinished again, so
        one that a crash damaged is checked before it is published, and none needs flushing."""

    def file(self, name: str) -> Path:
        return self._directory / draft_name(name).decode()

    def journal(self, name: str) -> Path:
        """Where the progress of its multipart upload is kept."""
        return self.file(name).with_suffix(".upload")

    def start(self, name: str, *, resume: bool) -> "SpooledDraft":
        self.finished.pop(name, None)
        flags = os.O_RDWR | os.O_CREAT | os.O_APPEND | (0 if resume else os.O_TRUNC)
        with self.guarded():
            try:
                descriptor = os.open(self.file(name), flags, 0o600)
            except FileNotFoundError:
                self._directory.mkdir(0o700, parents=True, exist_ok=True)
                descriptor = os.open(self.file(name), flags, 0o600)
            return SpooledDraft(self, name, descriptor)

    def times(self) -> dict[str, int]:
        times = {}
        with self.guarded(), contextlib.suppress(FileNotFoundError), os.scandir(self._directory) as files:
            for file in files:
                if "." not in file.name:
                    with contextlib.suppress(FileNotFoundError):
                        times[file.name] = file.stat().st_mtime_ns
        return times

    def drop(self, name: str) -> None:
        self.finished.pop(name, None)
        with self.guarded():
            self.file(name).unlink(missing_ok=True)

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Transient(f"cannot keep uploads in {self._directory}: {error.strerror}") from None


class SpooledDraft(Draft):
    def __init__(self, spool: Spool, name: str, descriptor: int) -> None:
        self._spool = spool
        self._name = name
        self._file = os.fdopen(descriptor, "r+b", buffering=0)
        self.size = os.fstat(descriptor).st_size

    def read(self, offset: int, size: int) -> bytes:
        with self._spool.guarded():
            return os.pread(self._file.fileno(), size, offset)

    def write(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        with self._spool.guarded():
            while rest:
                written = self._file.write(rest)
                self.size += written
                rest = rest[written:]

    def finish(self, mode: int, mtime_ns: int) -> None:
        self.finish_as(stat.S_IFREG | mode & 0o777, mtime_ns)

    def finish_as(self, file_mode: int, mtime_ns: int) -> None:
        with self._spool.guarded():
            self._file.close()
        self._spool.finished[self._name] = metadata(file_mode, mtime_ns)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
