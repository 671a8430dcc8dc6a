"""Paths as the storage contract defines them."""

import re

from syncd.storage.contract import PRIVATE
from syncd.storage.errors import Permanent

_BAD_PART = re.compile(rb"/\.{0,2}/")
_DRAFT_NAME = re.compile(r"[A-Za-z0-9-]+")
_PRIVATE_PREFIX = PRIVATE + b"/"


def split(path: bytes) -> tuple[bytes, bytes]:
    """The directory and name of a path below the root. Anything else is `Permanent`."""
    if 0 in path or _BAD_PART.search(b"/" + path + b"/"):
        raise Permanent(f"{shown(path)} is not a path inside the folder")
    directory, _, name = path.rpartition(b"/")
    return directory, name


def join(directory: bytes, name: bytes) -> bytes:
    return directory + b"/" + name if directory else name


def lineage(path: bytes) -> list[bytes]:
    """The root, each directory on the way, and `path` itself."""
    paths = [b""]
    for name in path.split(b"/") if path else ():
        paths.append(join(paths[-1], name))
    return paths


def is_private(path: bytes) -> bool:
    return path.startswith(_PRIVATE_PREFIX) or path == PRIVATE


def draft_name(name: str) -> bytes:
    if not _DRAFT_NAME.fullmatch(name):
        raise Permanent(f"{name!r} is not a draft's name")
    return name.encode()


def shown(path: bytes) -> str:
    """`path` for a message: on one line, whatever bytes it holds."""
    text = path.decode(errors="backslashreplace") or "."
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
