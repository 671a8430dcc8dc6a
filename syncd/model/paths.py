"""Paths within a folder: bytes, joined by `/`, the root being empty."""

import re
import unicodedata
from collections.abc import Iterator

MAX_PATH = 4096
MAX_NAME = 255

_ILLEGAL_PART = re.compile(rb"//|/\.\.?/|\x00")


def parent_of(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


def name_of(path: bytes) -> bytes:
    return path.rpartition(b"/")[2]


def child_of(directory: bytes, name: bytes) -> bytes:
    return directory + b"/" + name if directory else name


def ancestors_of(path: bytes) -> Iterator[bytes]:
    """Nearest first, without the root."""
    while path := parent_of(path):
        yield path


def is_within(path: bytes, top: bytes) -> bool:
    return not top or path == top or path.startswith(top + b"/")


def folded(path: bytes) -> str:
    """Equal for two paths that a case- or form-insensitive storage takes for one."""
    return unicodedata.normalize("NFKD", path.decode(errors="surrogateescape")).casefold()


def is_private(path: bytes) -> bool:
    """Whether any part is `.syncd`, however some storage might let it be spelt."""
    if path.isascii():
        return b"/.syncd/" in b"/" + path.lower() + b"/"
    # HFS+ skips over format characters in names.
    visible = "".join(letter for letter in folded(path) if unicodedata.category(letter) != "Cf")
    return "/.syncd/" in f"/{visible}/"


def fault_in(path: bytes) -> str | None:
    """Why `path` cannot name something that is synced, or None if it can."""
    if len(path) > MAX_PATH:
        return f"the path is longer than {MAX_PATH} bytes"
    if _ILLEGAL_PART.search(b"/" + path + b"/"):
        return "a path must be relative, with no NUL and no empty, '.' or '..' part"
    if is_private(path):
        return ".syncd is never synced"
    return None
