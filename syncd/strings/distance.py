"""The exact edit distance between two parties' strings. Each party also ends up with the other's string.

Alice opens with the method and a description of her string, and Bob describes his. They run the method,
and check what they rebuilt against each other's digest. A hash collision costs another try with a new seed.
When the tries run out, or have cost as much as the strings, they send the strings.
"""

import struct
from dataclasses import dataclass

from syncd.errors import SyncdError
from syncd.strings import _wavefront, chunk_pairs, sliding
from syncd.strings.dialogue import MAX_LENGTH, Dialogue, Guess, Profile, digest
from syncd.strings.party import Party, ProtocolError, converse, listen
from syncd.strings.substrings import longest_repeat

__all__ = ["MAX_LENGTH", "METHODS", "LimitError", "Measured", "Reconciled", "alice", "bob", "edit_distance"]

METHODS = ("auto", "iblt", "slide", "slide-noisy")
"""A method's index is its code on the wire."""

_TRIES = 3
_MAX_LOCAL_STEPS = 1 << 30
_TERMS = struct.Struct("<BQI")


class LimitError(SyncdError):
    """A string is too long, or the strings are too different for an exact distance in bounded time."""


@dataclass(frozen=True)
class Reconciled:
    """What one party learnt. `sent_whole` says that the method gave way to sending the strings."""

    distance: int
    method: str
    other: bytes
    sent_whole: bool = False


@dataclass(frozen=True)
class Measured:
    """A distance and its cost: the bits of both parties' messages, and the round trips."""

    distance: int
    method: str
    bits: int
    rounds: int
    sent_whole: bool = False


def edit_distance(
    x: bytes, y: bytes, method: str = "auto", *, seed: int = 0, k: int | None = None
) -> Measured:
    """Run Alice with `x` against Bob with `y` in memory."""
    transcript = converse(alice(x, method, seed=seed, k=k), bob(y))
    found = transcript.first
    return Measured(found.distance, found.method, transcript.bits, transcript.round_trips, found.sent_whole)


def alice(x: bytes, method: str = "auto", *, seed: int, k: int | None = None) -> Party[Reconciled]:
    """The party that speaks first and chooses the method. Only the low 64 bits of the seed count.

    `k` is a bound on the distance, which sizes the first table of `iblt`. A wrong one only costs bits.
    """
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    if k is not None and k < 0:
        raise ValueError(f"k bounds a distance, so it cannot be {k}")
    return _alice(_checked(x), method, seed % 2**64, min(k or 0, MAX_LENGTH))


def bob(y: bytes) -> Party[Reconciled]:
    """The party that listens first and speaks last."""
    return _bob(_checked(y))


def _checked(data: bytes) -> bytes:
    size = memoryview(data).nbytes
    if size > MAX_LENGTH:
        raise LimitError(f"{size:,} bytes are too many for an edit distance: the limit is {MAX_LENGTH:,}")
    return bytes(data)


def _alice(x: bytes, method: str, seed: int, k: int) -> Party[Reconciled]:
    ours = _describe(x, method, seed)
    if method == "auto" and not _unique_when_short(ours):
        method = "slide-noisy"  # spares Bob his suffix array
    yield _TERMS.pack(METHODS.index(method), seed, k) + ours.encode()
    theirs = Profile.decode((yield from listen()))
    return (yield from _reconcile(Dialogue(True, x, ours, theirs), method, seed, k))


def _bob(y: bytes) -> Party[Reconciled]:
    opening = yield from listen()
    theirs = Profile.decode(opening[_TERMS.size :])
    code, seed, k = _TERMS.unpack_from(opening)
    if code >= len(METHODS):
        raise ProtocolError(f"the other side asked for method {code}, which is unknown here")
    ours = _describe(y, METHODS[code], seed)
    yield ours.encode()
    return (yield from _reconcile(Dialogue(False, y, ours, theirs), METHODS[code], seed, k))


def _describe(data: bytes, method: str, seed: int) -> Profile:
    return Profile.of(data, seed, longest_repeat(data) if method in ("auto", "iblt") else 0)


def _unique_when_short(profile: Profile) -> bool:
    """Random sources repeat O(log n) symbols, so log^2 n leaves room for the constant."""
    return profile.repeat <= profile.length.bit_length() ** 2


def _reconcile(dialogue: Dialogue, method: str, seed: int, k: int) -> Party[Reconciled]:
    if method == "auto":
        unique = _unique_when_short(dialogue.ours) and _unique_when_short(dialogue.theirs)
        method = "iblt" if unique else "slide-noisy"
    for attempt in range(_TRIES):
        if method == "iblt":
            guess = yield from chunk_pairs.reconcile(dialogue, seed + attempt, k=k)
        else:
            guess = yield from sliding.reconcile(dialogue, seed + attempt, noisy=method == "slide-noisy")
        if guess is None:
            break
        if (yield from _both_verify(dialogue, guess.other, seed)):
            return Reconciled(_distance(dialogue.data, guess), method, guess.other)
    other = yield from dialogue.trade_symbols(dialogue.data)
    if not _is_theirs(dialogue, other, seed):
        raise ProtocolError("the other side's string does not match its own description")
    return Reconciled(_distance(dialogue.data, Guess(other)), method, other, sent_whole=True)


def _is_theirs(dialogue: Dialogue, other: bytes, seed: int) -> bool:
    return len(other) == dialogue.theirs.length and digest(other, seed) == dialogue.theirs.digest


def _both_verify(dialogue: Dialogue, other: bytes, seed: int) -> Party[bool]:
    right = _is_theirs(dialogue, other, seed)
    return (yield from dialogue.in_turn(dialogue.say_flag(right), dialogue.hear_flag())) and right


def _distance(data: bytes, guess: Guess) -> int:
    distance = _wavefront.distance(data, guess.other, _MAX_LOCAL_STEPS)
    if distance is None:
        raise LimitError(
            "the strings are too different for an exact distance: the limit is about 46,000 edits,"
            " and lower for long periodic strings"
        )
    # Only a party that denies true matches can lengthen the script.
    if guess.distance not in (None, distance):
        raise ProtocolError(
            f"the other side's answers led to {guess.distance} edits, where {distance} suffice"
        )
    return distance
