"""A party must end with a ProtocolError or the exact answer, whatever it is told."""

import random
import struct
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from syncd.strings import sliding
from syncd.strings.dialogue import Profile
from syncd.strings.distance import MAX_LENGTH, METHODS, alice, bob, edit_distance
from syncd.strings.party import MAX_MESSAGE, ProtocolError, converse
from tests.strings.support import LETTERS, examples, related

X, Y = related(0, 6000, 4)


def opening(method=2, k=0, length=100, repeat=0, alphabet=b"ab"):
    return struct.pack("<BQI", method, 0, k) + Profile(length, repeat, alphabet, bytes(16)).encode()


def replies(party, messages):
    """Tell a party each message in turn, then hang up."""
    said, pending, message = [], iter(messages), next(party)
    while True:
        if message is not None:
            said.append(message)
        try:
            message = party.send(next(pending, None) if message is None else None)
        except ProtocolError as error:
            return said, str(error)


def garbled(party, rng):
    """The party, with one of its messages damaged."""
    countdown, heard = rng.choice([0, 1, 2, rng.randrange(8), rng.randrange(100)]), None
    while True:
        try:
            message = party.send(heard)
        except StopIteration as stop:
            return stop.value
        if message is not None:
            if countdown == 0:
                flipped = bytearray(message)
                flipped[rng.randrange(len(message))] ^= 1 << rng.randrange(8)
                size = len(message)
                message = rng.choice(
                    [bytes(flipped)] * 3
                    + [rng.randbytes(size), bytes(size), b"\xff" * size, message[1:], message * 2]
                )
            countdown -= 1
        heard = yield message


@pytest.mark.parametrize("method", METHODS)
def test_a_damaged_message_gives_an_error_or_the_exact_answer(method):
    expected, outcomes = edit_distance(X, Y).distance, Counter()
    for seed in range(200):
        parties = [alice(X, method, seed=seed), bob(Y)]
        parties[seed % 2] = garbled(parties[seed % 2], random.Random(seed))
        try:
            transcript = converse(*parties)
        except ProtocolError:
            outcomes["refused"] += 1
            continue
        outcomes["exact"] += 1
        assert (transcript.first.other, transcript.second.other) == (Y, X)
        assert transcript.first.distance == transcript.second.distance == expected
    assert min(outcomes["refused"], outcomes["exact"]) > 10


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([b""], "wrong size"),
        ([opening() + b"!"], "wrong size"),
        ([opening(method=4)], "method 4"),
        ([opening(length=MAX_LENGTH + 1)], "the limit is"),
        ([opening(repeat=101)], "fits no string"),
        ([opening(alphabet=b"")], "fits no string"),
        ([opening(length=1)], "fits no string"),
        ([opening(), b"\xff" * 4], "at most 100 fit"),
        ([opening(), b"\x64\0\0\0", bytes(14)], "expected a message of 13 bytes"),
        ([opening(), b"\x64\0\0\0", bytes(13)], "does not match its own description"),
        ([opening()], "stopped in the middle"),
        ([opening(method=1, k=2**32 - 1, length=MAX_LENGTH), b"\xff" * 4], "at most 67,108,864 fit"),
    ],
)
def test_bob_names_what_is_wrong(messages, cause):
    assert cause in replies(bob(Y), messages)[1]


@examples(100)
@given(
    st.integers(0, 3), st.integers(0, 9), st.integers(5990, 6010), st.lists(st.binary(max_size=6), max_size=8)
)
def test_noise_after_a_valid_opening_is_refused(method, k, length, noise):
    said, _ = replies(bob(Y), [opening(method, k, length, 5, LETTERS), *noise])
    assert sum(map(len, said)) < len(Y)


def test_a_table_that_never_peels_costs_no_more_than_the_strings():
    said, _ = replies(alice(X, "iblt", seed=0), [Profile.of(Y, 0, 5).encode(), *[b"\0"] * 100])
    assert len(said) < 10
    assert sum(map(len, said)) < 2 * len(X)


def test_no_message_is_too_long_for_the_network():
    x = random.Random(0).randbytes(MAX_MESSAGE + 1)
    said, _ = replies(alice(x, "slide", seed=0), [Profile.of(b"", 0, 0).encode()])
    assert max(map(len, said)) <= MAX_MESSAGE < sum(map(len, said))


def test_denying_a_true_match_cannot_inflate_the_distance(monkeypatch):
    answer, denied = sliding._answer, []

    def deny_once(dialogue, wave):
        if denied:
            return (yield from answer(dialogue, wave))
        denied.append((yield from dialogue.hear((wave.pending_bits + 7) // 8)))
        yield from dialogue.say(b"\0")
        return b"\0"

    monkeypatch.setattr(sliding, "_answer", deny_once)
    with pytest.raises(ProtocolError, match="led to 1 edits, where 0 suffice"):
        edit_distance(X, X, "slide")
