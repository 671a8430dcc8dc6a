"""Arguments as people type them. Each parser raises `ArgumentTypeError` with the forms that it takes."""

import os
import re
import time
import unicodedata
from argparse import ArgumentTypeError

from syncd.text import is_unicode, show, unshow

_UNITS = {
    1: ("s", "sec", "second"),
    60: ("m", "min", "minute"),
    3600: ("h", "hr", "hour"),
    86400: ("d", "day"),
    604800: ("w", "week"),
}
_SECONDS = {
    word + s: size for size, words in _UNITS.items() for word in words for s in ("", "s")[: len(word)]
}
_AGE_PART = r"([0-9]{1,9}(?:\.[0-9]+)?) *([a-z]+) *"


def text(word: str) -> str:
    """As UTF-8, whatever the locale."""
    return os.fsencode(word).decode("utf-8", "surrogateescape")


def name(word: str) -> str:
    """Of a device or a folder."""
    if not is_unicode(word := text(word)):
        raise ArgumentTypeError(f"{show(word)} is not UTF-8, as every name is")
    return unicodedata.normalize("NFC", word)


def folder(word: str) -> str:
    """A shell completes a folder's name with a slash when its directory has that name."""
    return name(word).rstrip("/")


def path(word: str) -> bytes:
    """In a folder: raw, or with the escapes that syncd prints. `./x` and `x/` are `x`; `.` is the root."""
    if not word:  # An unset variable in a script must not stand for the whole folder.
        raise ArgumentTypeError("it is empty; write . for the whole folder")
    raw = unshow(text(word))
    parts = [part for part in raw.split(b"/") if part not in (b"", b".")]
    return (b"/" if raw.startswith(b"/") else b"") + b"/".join(parts)


def mirror(word: str) -> str:
    """As `status` shows it."""
    return show(word if "://" in word else os.path.abspath(os.fsdecode(path(word))))


def positive(word: str) -> int:
    if not re.fullmatch("[1-9][0-9]{0,17}", word):
        raise ArgumentTypeError("write a whole number above 0")
    return int(word)


def moment(word: str) -> int:
    """Microseconds since 1970. A time without a zone is local, and a date is its first moment."""
    from datetime import UTC, datetime, timedelta

    word = word.strip()
    if epoch := re.fullmatch(r"(?:@([0-9]{1,11})|(0|[0-9]{9,11}))(?:\.([0-9]+))?", word):
        return int((epoch[1] or epoch[2]) + (epoch[3] or "").ljust(6, "0")[:6])
    age = word.removesuffix("ago")  # Case counts: to some, 3M is three months.
    if re.fullmatch(f"(?:{_AGE_PART})+", age):
        parts = re.findall(_AGE_PART, age)
        if all(unit in _SECONDS for _, unit in parts):
            return max(0, int(1e6 * (time.time() - sum(float(n) * _SECONDS[unit] for n, unit in parts))))
    try:
        since = datetime.fromisoformat(word).astimezone() - datetime(1970, 1, 1, tzinfo=UTC)
    except (ValueError, OverflowError):
        forms = "2025-03-01, 2025-03-01T14:30, seconds since 1970, or an age such as 90m, 2h or 3d"
        raise ArgumentTypeError(f"'{show(word)}' is not a time; write {forms}") from None
    return since // timedelta(microseconds=1)
