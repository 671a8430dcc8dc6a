"""One line in git's ignore syntax, as a regular expression for each part of a path."""

import re
import string
from itertools import groupby
from typing import NamedTuple

_EVERY_BYTE = frozenset(range(256))
_PRINTING = bytes(range(0x21, 0x7F))
_CLASSES = {
    b"alnum": (string.ascii_letters + string.digits).encode(),
    b"alpha": string.ascii_letters.encode(),
    b"blank": b" \t",
    b"cntrl": bytes(range(0x20)) + b"\x7f",
    b"digit": string.digits.encode(),
    b"graph": _PRINTING,
    b"lower": string.ascii_lowercase.encode(),
    b"print": b" " + _PRINTING,
    b"punct": string.punctuation.encode(),
    b"space": b" \t\n\r",
    b"upper": string.ascii_uppercase.encode(),
    b"xdigit": string.hexdigits.encode(),
}
_STAR = b"*"
_BACKSLASH, _OPEN, _CLOSE, _DASH = b"\\[]-"

_Token = int | bytes
"""A literal byte, `_STAR`, or an expression that matches one byte."""


class Glob(NamedTuple):
    """Matches one name, in time at most proportional to the product of the two lengths."""

    expression: bytes
    last_byte: int | None
    """What every matching name ends with, if that is fixed."""


_ANY_NAME = Glob(b".*", None)


class Pattern(NamedTuple):
    parents: tuple[Glob | None, ...]
    """The directories on the way. None stands for any number of them."""
    name: Glob
    negated: bool
    directories_only: bool


def parse(line: bytes) -> Pattern | None:
    """None for a blank line or a comment. Raises ValueError for a line that git would never match."""
    trimmed = line.rstrip(b" ")
    if (len(trimmed) - len(trimmed.rstrip(b"\\"))) % 2:
        trimmed = line[: len(trimmed) + 1]  # the first of the spaces was escaped
    body = trimmed.removeprefix(b"!").removesuffix(b"/")
    if not body or line.startswith(b"#"):
        return None
    *directories, (last, _) = _split(body.removeprefix(b"/"))
    parents: list[Glob | None] = [] if b"/" in body else [None]
    for tokens, slash_was_escaped in directories:
        if _is_double_star(tokens):
            parents += [_ANY_NAME, None] if slash_was_escaped else [None]
        else:
            parents.append(_glob(tokens))
    if _is_double_star(last):
        parents.append(None)
    return Pattern(tuple(parents), _glob(last), trimmed.startswith(b"!"), trimmed.endswith(b"/"))


def _is_double_star(tokens: list[_Token]) -> bool:
    return len(tokens) > 1 and set(tokens) == {_STAR}


def _split(body: bytes) -> list[tuple[list[_Token], bool]]:
    """The tokens of each part, and whether the slash after it was escaped."""
    parts = []
    tokens: list[_Token] = []
    at = 0
    while at < len(body):
        escaped = body[at] == _BACKSLASH
        byte, at = _literal(body, at)
        if byte == ord("/"):
            parts.append((tokens, escaped))
            tokens = []
        elif escaped or byte not in b"*?[":
            tokens.append(byte)
        elif byte == _OPEN:
            members, at = _bracket(body, at)
            tokens.append(_one_of(members))
        else:
            tokens.append(_STAR if byte == ord("*") else b".")
    return [*parts, (tokens, False)]


def _literal(body: bytes, at: int) -> tuple[int, int]:
    at += body[at] == _BACKSLASH
    if at == len(body):
        raise ValueError("it ends in a backslash; directories are parted and ended by /")
    return body[at], at + 1


def _bracket(body: bytes, at: int) -> tuple[frozenset[int], int]:
    """The bytes that the set starting at `at` admits, and where it ends."""
    negated = body[at : at + 1] in (b"!", b"^")
    first = at = at + negated
    members: set[int] = set()
    range_start = None
    while at < len(body):
        if body[at] == _CLOSE and at > first:
            return _EVERY_BYTE - members if negated else frozenset(members), at + 1
        if body[at] == _DASH and range_start is not None and body[at + 1 : at + 2] not in (b"", b"]"):
            range_end, at = _literal(body, at + 1)
            members.update(range(range_start, range_end + 1))
            range_start = None
        elif body.startswith(b"[:", at) and (end := body.find(b"]", at + 3)) > 0 and _is_class(body[at:end]):
            if body[at + 2 : end - 1] not in _CLASSES:
                raise ValueError("it names an unknown [:class:]")
            members.update(_CLASSES[body[at + 2 : end - 1]])
            range_start, at = None, end + 1
        else:
            range_start, at = _literal(body, at)
            members.add(range_start)
    raise ValueError("its [ is never closed; write \\[ for the character itself")


def _is_class(opened: bytes) -> bool:
    return opened.endswith(b":") and b"]" not in opened


def _one_of(members: frozenset[int]) -> bytes:
    runs = [list(run) for inside, run in groupby(range(256), members.__contains__) if inside]
    return b"[%s]" % b"".join(b"\\x%02x-\\x%02x" % (run[0], run[-1]) for run in runs) if runs else b"(?!)"


def _glob(tokens: list[_Token]) -> Glob:
    pieces = [b""]
    for token in tokens:
        if token == _STAR:
            pieces.append(b"")
        else:
            pieces[-1] += re.escape(bytes([token])) if isinstance(token, int) else token
    expression, *starred = pieces
    if starred:
        # The earliest place for a piece between two stars is never worse than a later one, so an atomic group
        # commits to it. Only the last star backtracks.
        expression += b"".join(b"(?>.*?%s)" % piece for piece in starred[:-1] if piece) + b".*" + starred[-1]
    return Glob(expression, tokens[-1] if tokens and isinstance(tokens[-1], int) else None)
