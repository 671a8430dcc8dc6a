"""Fast sliding: the edit-distance wavefront, with each slide found by comparing hashes.

Row i and diagonal d stand for the prefixes x[:i] and y[:i + d]. Wave h holds, for each diagonal from -h to
h, the furthest row that h edits reach. Both parties hold the same waves, as both learn every comparison's
result. All slides of a wave are searched for in step, and whoever answers one batch of hashes
sends the next, so a batch costs half a round trip.

A mismatch is certain and only a match can lie, so a slide can come out too long but never too short. The
waves thus never need more edits than the distance. If their edits do turn one string into the other, which
the caller verifies, they are no fewer either.
"""

from array import array
from collections.abc import Iterator
from typing import NamedTuple

from syncd.strings._karp_rabin import KarpRabin
from syncd.strings._slide import Wave
from syncd.strings.dialogue import Dialogue, Guess
from syncd.strings.party import Party

MAX_WAVES = 4096
"""The waves are kept for the edit script, and this many take 64 MiB."""


class Edit(NamedTuple):
    """Where an edit is in one party's string, and how many symbols (0 or 1) it covers in each string."""

    position: int
    ours: int
    theirs: int


def hash_bits(log_n: int) -> int:
    """The bits that must agree before a match is believed: 3 log n, from 16 up to the modulus."""
    return min(max(3 * log_n, 16), 61)


def reconcile(dialogue: Dialogue, seed: int, *, noisy: bool) -> Party[Guess | None]:
    """None means that sending the strings is cheaper."""
    waves = yield from _find_waves(dialogue, seed, noisy)
    if waves is None:
        return None
    data = dialogue.data
    script = list(_trace_back(waves, _last_diagonal(dialogue), dialogue.is_alice))[::-1]
    symbols = yield from dialogue.trade_symbols(b"".join(data[at : at + ours] for at, ours, _ in script))
    return Guess(_apply(script, data, symbols), len(script))


def _last_diagonal(dialogue: Dialogue) -> int:
    longer_by = dialogue.theirs.length - dialogue.ours.length
    return longer_by if dialogue.is_alice else -longer_by


def _find_waves(dialogue: Dialogue, seed: int, noisy: bool) -> "Party[list[array[int]] | None]":
    goal = _last_diagonal(dialogue)
    x_length = (dialogue.ours if dialogue.is_alice else dialogue.theirs).length
    # The distance is at least |goal|, and that many waves have goal^2 slides of at least 5 bits.
    if abs(goal) >= MAX_WAVES or not dialogue.affords(goal * goal // 2):
        return None
    hashes, bits = KarpRabin(dialogue.data, seed), hash_bits(dialogue.log_n)
    waves: list[array[int]] = []
    rows, asking = array("i"), dialogue.is_alice
    for edits in range(MAX_WAVES):
        wave = Wave(hashes, dialogue.is_alice, dialogue.theirs.length, rows, noisy, bits, edits << 32)
        while wave.pending:
            if not dialogue.affords(wave.pending_bits // 8):
                return None
            wave.advance((yield from _ask(dialogue, wave) if asking else _answer(dialogue, wave)))
            asking = not asking
        rows = wave.rows
        waves.append(rows)
        if _row(rows, goal) == x_length:
            return waves
    return None


def _ask(dialogue: Dialogue, wave: Wave) -> Party[bytes]:
    yield from dialogue.say(wave.hashes())
    return (yield from dialogue.hear((wave.pending + 7) // 8))


def _answer(dialogue: Dialogue, wave: Wave) -> Party[bytes]:
    answers = wave.compare((yield from dialogue.hear((wave.pending_bits + 7) // 8)))
    yield from dialogue.say(answers)
    return answers


def _row(wave: "array[int]", diagonal: int) -> int:
    """Outside the wave or the matrix it is -2, which is still negative after one more edit."""
    edits = len(wave) // 2
    return wave[edits + diagonal] if abs(diagonal) <= edits and wave[edits + diagonal] >= 0 else -2


def _trace_back(waves: "list[array[int]]", diagonal: int, for_x: bool) -> Iterator[Edit]:
    """The edits on the path to `diagonal` of the last wave, last first."""
    for wave in reversed(waves[:-1]):
        row, in_x, in_y = max(
            (_row(wave, diagonal + in_x - in_y) + in_x, in_x, in_y) for in_x, in_y in ((1, 1), (1, 0), (0, 1))
        )
        row, diagonal = row - in_x, diagonal + in_x - in_y
        yield Edit(row, in_x, in_y) if for_x else Edit(row + diagonal, in_y, in_x)


def _apply(script: list[Edit], data: bytes, symbols: bytes) -> bytes:
    parts, copied, used = [], 0, 0
    for position, ours, theirs in script:
        parts += [data[copied:position], symbols[used : used + theirs]]
        copied, used = position + ours, used + theirs
    return b"".join([*parts, data[copied:]])
