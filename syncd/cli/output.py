"""Writing to a terminal, a pipe or a file, in any locale. Nothing that a name holds can steer a terminal."""

import codecs
import io
import os
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

from syncd.text import show

_failed = False


def prepare() -> None:
    codecs.register_error("syncd", _as_escapes)
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # It was closed before the start.
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
        if isinstance(stream := getattr(sys, name), io.TextIOWrapper):
            stream.reconfigure(errors="syncd")


def has_failed() -> int:
    """1 if output was lost, other than to a reader who had left."""
    return int(_failed)


def say(*lines: str) -> None:
    _write(sys.stdout, "".join(printable(line) + "\n" for line in lines))


def warn(*lines: str) -> None:
    _write(sys.stderr, "".join(printable(line) + "\n" for line in lines))


def say_json(value: object) -> None:
    """On one line and in ASCII, so that it is valid in any locale."""
    import json

    import msgspec

    _write(sys.stdout, json.dumps(msgspec.to_builtins(value)) + "\n")


def table(rows: Iterable[Sequence[str]], indent: str = "") -> list[str]:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    """Unlike `show`, this leaves backslashes, so names that were already shown stay as they are."""
    return text if text.isprintable() else "".join(c if c.isprintable() else show(c) for c in text)


def _write(stream: TextIO, text: str) -> None:
    """Work that is under way goes on when its output has nowhere to go."""
    global _failed
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError) and stream is sys.stdout:
            _failed = True
            warn(f"syncd: cannot write the output: {error.strerror}")


def _as_escapes(error: UnicodeError) -> tuple[str, int]:
    """What the locale cannot spell becomes the escapes that a PATH argument takes."""
    assert isinstance(error, UnicodeEncodeError)
    raw = error.object[error.start : error.end].encode("utf-8", "surrogateescape")
    return "".join(f"\\x{byte:02x}" for byte in raw), error.end
