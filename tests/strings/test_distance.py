import random
import subprocess
import sys

import pytest
from rapidfuzz.distance import Levenshtein

from syncd.strings import chunk_pairs, dialogue, distance, sliding
from syncd.strings.distance import MAX_LENGTH, METHODS, LimitError, alice, bob, edit_distance
from syncd.strings.party import converse
from tests.strings.support import ALPHABETS, KINDS, LETTERS, pair_of_kind, related

NAMED = METHODS[1:]


def reconcile_exactly(x, y, method, seed=0, k=None):
    transcript = converse(alice(x, method, seed=seed, k=k), bob(y))
    first, second = transcript.first, transcript.second
    assert first.distance == second.distance == Levenshtein.distance(x, y, score_hint=64)
    assert (first.other, second.other) == (y, x)
    assert (first.method, first.sent_whole) == (second.method, second.sent_whole)
    return transcript


def seeded_pairs(kind, count):
    for seed in range(count):
        yield seed, *pair_of_kind(kind, random.Random(seed), ALPHABETS[seed % len(ALPHABETS)])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_agrees_with_rapidfuzz(method, kind):
    for seed, x, y in seeded_pairs(kind, 20):
        reconcile_exactly(x, y, method, seed)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", NAMED)
def test_every_method_agrees_without_sending_the_strings(method, kind, no_budget):
    for seed, x, y in seeded_pairs(kind, 40):
        found = reconcile_exactly(x, y, method, seed).first
        assert (found.method, found.sent_whole) == (method, False)


@pytest.mark.parametrize("method", NAMED)
def test_cost_follows_the_difference_and_not_the_length(method):
    short, long = (edit_distance(*related(1, length, 8), method) for length in (20_000, 320_000))
    assert not long.sent_whole
    assert long.bits < 3 * short.bits


@pytest.mark.parametrize(("alphabet", "saving"), [(b"01", 2), (b"ACGT", 2.5), (LETTERS, 5)])
def test_the_noisy_search_costs_fewer_bits(alphabet, saving):
    x, y = related(2, 300_000, 50, alphabet)
    plain, noisy = edit_distance(x, y, "slide"), edit_distance(x, y, "slide-noisy")
    assert not plain.sent_whole
    assert noisy.bits * saving < plain.bits


@pytest.mark.parametrize("method", NAMED)
def test_it_sends_the_strings_once_it_has_spent_as_much(method):
    x, y = related(3, 8000, 2000, b"ACGT")
    transcript = reconcile_exactly(x, y, method)
    assert transcript.first.sent_whole
    assert transcript.bits < 2 * 2 * (len(x) + len(y)) + 2000


def test_very_unequal_lengths_skip_the_waves():
    x, _ = related(4, 50_000, 0)
    found = edit_distance(x[:1000], x, "slide")
    assert (found.distance, found.sent_whole, found.rounds) == (49_000, True, 2)


def test_the_waves_kept_are_limited(monkeypatch):
    monkeypatch.setattr(sliding, "MAX_WAVES", 10)
    assert reconcile_exactly(*related(4, 50_000, 20), "slide").first.sent_whole


def test_a_given_k_saves_the_doubling_and_a_wrong_one_is_harmless():
    x, y = related(5, 200_000, 40)
    doubled, given, low, huge = (reconcile_exactly(x, y, "iblt", k=k) for k in (None, 40, 2, 10**30))
    assert given.round_trips == 4 < low.round_trips < doubled.round_trips
    assert huge.first.sent_whole


def test_moved_blocks_send_only_the_chunks_at_their_seams():
    x, _ = related(6, 30_000, 0)
    transcript = reconcile_exactly(x, x[:10_000] + x[12_000:14_000] + x[10_000:12_000] + x[14_000:], "iblt")
    assert transcript.bytes_from_second < 1000


def test_auto_chunks_unless_either_string_has_a_long_repeat():
    x, y = related(7, 20_000, 5)
    repeating = x[:1000] + x
    assert reconcile_exactly(x, y, "auto").first.method == "iblt"
    assert reconcile_exactly(repeating, y, "auto").first.method == "slide-noisy"
    assert reconcile_exactly(y, repeating, "auto").first.method == "slide-noisy"


@pytest.mark.parametrize(
    ("method", "module", "width", "shrunk", "length"),
    [
        ("slide", sliding, "hash_bits", 5, 2000),
        ("slide-noisy", sliding, "hash_bits", 4, 2000),
        ("iblt", chunk_pairs, "checksum_bytes", 1, 500),
    ],
)
def test_colliding_hashes_cost_retries_and_never_a_wrong_result(
    method, module, width, shrunk, length, monkeypatch, no_budget
):
    tries, reconcile = [], module.reconcile
    monkeypatch.setattr(module, width, lambda _: shrunk)
    monkeypatch.setattr(module, "reconcile", lambda *args, **kw: tries.append(1) or reconcile(*args, **kw))
    outcomes = set()
    for seed in range(80):
        tries.clear()
        found = reconcile_exactly(*related(seed, length, 6), method, seed).first
        outcomes.add("whole" if found.sent_whole else "retried" if len(tries) > 2 else "first try")
    assert outcomes == {"first try", "retried", "whole"}


def test_one_byte_cell_checksums_never_give_a_wrong_result(monkeypatch):
    monkeypatch.setattr(chunk_pairs, "_CELL_CHECK_BYTES", 1)
    for seed in range(20):
        assert not reconcile_exactly(*related(seed, 30_000, 10), "iblt", seed).first.sent_whole


@pytest.mark.parametrize("method", NAMED)
@pytest.mark.parametrize("edits", [3, 5000])
def test_messages_are_bounded_and_bob_speaks_last(method, edits, monkeypatch):
    said = []

    def overheard(party, name):
        heard = None
        while True:
            try:
                message = party.send(heard)
            except StopIteration as stop:
                return stop.value
            if message is not None:
                said.append((name, len(message)))
            heard = yield message

    monkeypatch.setattr(dialogue, "PIECE_BYTES", 100)
    x, y = related(8, 10_000, edits)
    transcript = converse(overheard(alice(x, method, seed=0), "alice"), overheard(bob(y), "bob"))
    assert (transcript.first.other, said[0][0], said[-1][0]) == (y, "alice", "bob")
    assert all(0 < size <= 100 for _, size in said)


def test_bad_arguments_are_refused_at_the_call():
    too_long = bytes(MAX_LENGTH + 1)
    for call in (lambda: alice(too_long, seed=0), lambda: bob(too_long)):
        with pytest.raises(LimitError, match="the limit is 67,108,864"):
            call()
    with pytest.raises(ValueError, match="choose from auto, iblt"):
        alice(b"", "fast", seed=0)
    with pytest.raises(ValueError, match="cannot be -1"):
        alice(b"", seed=0, k=-1)
    with pytest.raises(TypeError):
        bob("text")


def test_any_buffer_and_any_seed_will_do():
    assert edit_distance(bytearray(b"kitten"), memoryview(b"sitting"), seed=-1).distance == 3


def test_local_work_is_bounded(monkeypatch):
    monkeypatch.setattr(distance, "_MAX_LOCAL_STEPS", 10_000)
    with pytest.raises(LimitError, match="too different"):
        edit_distance(b"a" * 1000, b"b" * 1000)


def test_importing_loads_no_numpy():
    check = "import sys, syncd.strings.distance; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
