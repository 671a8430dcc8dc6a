"""A file or link as an object: its stamp, and the metadata that carries its mode and mtime.

`mtime` (seconds, with a fraction) and `mode` (octal, with the type bits) are written as rclone writes them.
A link is an object whose content is its target.
"""

import re
import stat
from collections.abc import Mapping
from dataclasses import dataclass

from xxhash import xxh3_128_digest

from syncd.storage import Entry, EntryKind

ABSENT = "*"
"""As the ETag that a write expects: no object."""
MTIME = "x-amz-meta-mtime"
MODE = "x-amz-meta-mode"
LINK_MODE = stat.S_IFLNK | 0o777
MAX_LINK_SIZE = 4096


def object_stamp(etag: str, size: int, modified: int) -> bytes:
    """From what a listing tells. The ETag follows the content alone; `modified` shows new metadata too."""
    return b"o" + xxh3_128_digest(f"{etag} {size} {modified}".encode())


def metadata(file_mode: int, mtime_ns: int) -> dict[str, str]:
    return {MODE: f"{file_mode:o}", MTIME: _seconds(mtime_ns)}


@dataclass(frozen=True)
class StoredObject:
    etag: str
    """Without quotes."""
    size: int
    modified: int
    """The server's time of the last write, in whole seconds."""
    headers: Mapping[str, str]
    """Its metadata, content type and the like, as a request would set them."""

    @property
    def stamp(self) -> bytes:
        return object_stamp(self.etag, self.size, self.modified)

    @property
    def is_link(self) -> bool:
        return stat.S_ISLNK(self._file_mode() or 0) and 0 < self.size <= MAX_LINK_SIZE

    def lasting_headers(self) -> dict[str, str]:
        """For a copy, which would otherwise take its mtime from the moment of copying."""
        return {**self.headers, MTIME: _seconds(self._mtime_ns())}

    def entry(self, target: bytes = b"") -> Entry:
        if self.is_link:
            return Entry(EntryKind.SYMLINK, self.stamp, self.size, self._mtime_ns(), target=target)
        file_mode = self._file_mode()
        mode = file_mode & 0o777 if file_mode and stat.S_ISREG(file_mode) else None
        return Entry(EntryKind.FILE, self.stamp, self.size, self._mtime_ns(), mode)

    def _file_mode(self) -> int | None:
        text = self.headers.get(MODE, "")
        # s3fs writes it in decimal. The type bits tell which reading is right.
        for pattern, base in ((r"0?1[02][0-7]{4}", 8), (r"[0-9]{5}", 10)):
            if re.fullmatch(pattern, text):
                return int(text, base)
        return None

    def _mtime_ns(self) -> int:
        match = re.fullmatch(r"(-?)([0-9]{1,11})(?:\.([0-9]+))?", self.headers.get(MTIME, ""))
        if match is None:
            return self.modified * 10**9
        return int(match[1] + match[2] + (match[3] or "")[:9].ljust(9, "0"))


def _seconds(mtime_ns: int) -> str:
    seconds, fraction = divmod(abs(mtime_ns), 10**9)
    return f"{'-' if mtime_ns < 0 else ''}{seconds}.{fraction:09}"
