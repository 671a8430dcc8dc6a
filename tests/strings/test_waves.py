import random
from array import array

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import Levenshtein

from syncd.strings import _wavefront
from syncd.strings._slide import Wave
from syncd.strings.substrings import KarpRabin
from tests.strings import twins
from tests.strings.support import ALPHABETS, KINDS, examples, pair_of_kind, related

short = st.lists(st.sampled_from(b"ab"), max_size=24).map(bytes)


def waves(x, y, count, noisy, bits, seed=0):
    hashes_x, hashes_y, rows = KarpRabin(x, seed), KarpRabin(y, seed), array("i")
    for edits in range(count):
        left = Wave(hashes_x, True, len(y), rows, noisy, bits, edits << 32)
        right = Wave(hashes_y, False, len(x), rows, noisy, bits, edits << 32)
        while left.pending:
            answers = right.compare(left.hashes())
            left.advance(answers)
            right.advance(answers)
        assert left.rows == right.rows
        rows = left.rows
        yield list(rows)


@examples(120)
@given(short, short, st.booleans())
def test_waves_match_the_whole_matrix(x, y, noisy):
    expected = twins.waves(x, y)
    assert list(waves(x, y, len(expected), noisy, 61)) == expected


@examples(120)
@given(short, short, st.booleans(), st.integers(1, 6))
def test_lying_hashes_never_shorten_a_slide(x, y, noisy, bits):
    expected = twins.waves(x, y)
    for found, true in zip(waves(x, y, len(expected), noisy, bits), expected, strict=True):
        assert all(row >= true_row for row, true_row in zip(found, true, strict=True))


@pytest.mark.parametrize("lies", [1, 2, 3, 5])
def test_the_noisy_search_backtracks_out_of_lies(lies):
    """Bob's part is played by an oracle that calls the first few mismatches a match."""
    length = 5000
    x = random.Random(0).randbytes(length)
    hashes = KarpRabin(x, 0)
    for common in [0, 1, 2, 3, 7, 8, 100, 1023, 1024, 4097, length - 1]:
        y = x[:common] + bytes([x[common] ^ 1]) + x[common + 1 :]
        left = Wave(hashes, True, length, array("i"), True, 60, 0)
        right = Wave(KarpRabin(y, 0), False, length, array("i"), True, 60, 0)
        lies_left = lies
        while left.pending:
            answer = right.compare(left.hashes())
            if answer == b"\0" and lies_left and left.pending_bits == 4:
                answer, lies_left = b"\1", lies_left - 1
            left.advance(answer)
            right.advance(answer)
        assert list(left.rows) == [common]


@examples(150)
@given(
    short,
    st.booleans(),
    st.integers(-1, 30),
    st.lists(st.integers(-3, 30) | st.integers(-(2**31), 2**31 - 1), max_size=9),
    st.booleans(),
    st.integers(0, 62),
    st.integers(0, 2**32),
)
def test_any_wave_and_any_answers_end_inside_the_matrix(own, is_x, other, previous, noisy, bits, seed):
    arguments = (KarpRabin(own, 0), is_x, other, array("i", previous), noisy, bits, 0)
    if other < 0 or not 1 <= bits <= 61 or (previous and len(previous) % 2 == 0):
        with pytest.raises(ValueError, match="needs"):
            Wave(*arguments)
        return
    wave, rng = Wave(*arguments), random.Random(seed)
    while wave.pending:
        for call in (wave.compare, wave.advance):
            with pytest.raises(ValueError, match="needs"):
                call(wave.hashes() + b"too long")
        wave.advance(rng.randbytes(len(wave.compare(wave.hashes()))))
    rows, columns = (len(own), other) if is_x else (other, len(own))
    for diagonal, row in enumerate(wave.rows, -(len(wave.rows) // 2)):
        assert row == -1 or (0 <= row <= rows and 0 <= row + diagonal <= columns)


@examples(200)
@given(short | st.binary(max_size=40), short)
def test_the_local_wavefront_matches_the_twin(x, y):
    assert _wavefront.distance(x, y, 10**6) == len(twins.waves(x, y)) - 1


@pytest.mark.parametrize("kind", KINDS)
def test_the_local_wavefront_matches_rapidfuzz(kind):
    for seed in range(100):
        x, y = pair_of_kind(kind, random.Random(seed), ALPHABETS[seed % len(ALPHABETS)])
        assert _wavefront.distance(x, y, 10**7) == Levenshtein.distance(x, y)


def test_a_long_insertion_takes_linear_steps():
    x, _ = related(0, 100_000, 0)
    assert _wavefront.distance(x[:1000] + x[-1000:], x, 200_000) == 98_000
    assert _wavefront.distance(x[:50_000], x[50_000:], 200_000) is None
