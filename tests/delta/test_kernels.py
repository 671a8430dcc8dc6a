"""The compiled loops, against slow and obvious twins."""

from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from syncd.strings._blocks import Finder, Hasher, matched_runs
from syncd.strings._checkpoints import Polynomial
from syncd.strings._gear import Cutter
from tests.delta.samples import noise
from tests.delta.twins import PRIME, WORD, slow_cuts, slow_digest, slow_polynomial, slow_short_hash

fuzzed = settings(derandomize=True, deadline=None, max_examples=60)
texts = st.lists(
    st.builds(noise, st.integers(0, 900), st.integers(0, 3)) | st.builds(bytes, st.integers(0, 900)),
    max_size=5,
).map(b"".join)


@fuzzed
@given(texts, st.lists(st.integers(0, 4500)), st.integers(8, 9))
def test_cuts_match_the_twin_however_the_stream_is_split(data, splits, log):
    cutter, edges = Cutter(log), sorted([0, len(data), *(min(split, len(data)) for split in splits)])
    cuts = [start + cut for start, stop in pairwise(edges) for cut in cutter.cuts(data[start:stop])]
    assert cuts == slow_cuts(data, log)


def test_cut_points_never_change():
    assert Cutter(12).cuts(noise(30_000)) == [3605, 13420, 17157, 20239, 24038, 27542]


@fuzzed
@given(texts.filter(bool), st.integers(1, 70), st.integers(1, 32), st.integers(0, WORD - 1))
def test_block_hashes_match_the_twin(data, size, bits, seed):
    count = max(1, (len(data) + size // 2) // size)
    blocks = [data[start:stop] for start, stop in pairwise([*range(0, count * size, size), len(data)])]
    hasher = Hasher([(50, 50 + len(data))], size, bits, seed)
    while wanted := hasher.wanted(100):
        hasher.feed(data[wanted[0] - 50 : wanted[1] - 50], wanted[0])
    packed = sum(slow_short_hash(block, bits, seed) << at * bits for at, block in enumerate(blocks))
    assert hasher.short_hashes() == packed.to_bytes((count * bits + 7) // 8, "little")
    assert hasher.digests() == b"".join(slow_digest(block, seed) for block in blocks)


def finder_for(new, size):
    hasher = Hasher([(0, len(new))], size, 32, 1)
    hasher.feed(new, 0)
    return Finder([(0, len(new))], size, 32, 1, hasher.short_hashes())


@fuzzed
@given(texts, texts, st.sampled_from([8, 16, 50]))
def test_a_scan_finds_the_blocks_whose_pair_occurs_in_the_basis(old, new, size):
    new += old[-99:] + noise(size, 9)
    new = new[: len(new) // size * size]
    finder, starts = finder_for(new, size), range(0, len(new), size)
    finder.index_pairs()
    finder.scan(old, 0, 0, len(old))
    paired = {at for at in starts[:-1] if new[at : at + 2 * size] in old}
    assert finder.marks() == b"".join(b"1" if {at, at - size} & paired else b"0" for at in starts)
    shifts = memoryview(finder.shifts()).cast("q")
    for start, stop, shift in matched_runs([(0, len(new))], size, finder.marks(), shifts):
        assert old[start + shift : stop + shift] == new[start:stop]


@pytest.mark.parametrize("before", range(18))
@pytest.mark.parametrize("after", [0, 1])
def test_a_scan_reaches_both_ends_of_its_range(before, after):
    finder, old = finder_for(noise(16), 8), bytes(before) + noise(16) + bytes(after)
    finder.index_pairs()
    finder.scan(old, 70, 70, 70 + len(old))
    assert list(memoryview(finder.shifts()).cast("q")) == [70 + before] * 2


def test_following_a_match_stops_at_the_first_block_that_differs():
    new = noise(83)
    finder, old = finder_for(new, 8), b"abc" + new[:20] + new[21:]
    finder.follow(old, 0, 0, 3, True)
    finder.follow(old, 0, 9, 2, False)
    assert finder.marks() == b"1101111111"


@fuzzed
@given(st.binary(max_size=40), st.binary(max_size=40), st.integers(0, PRIME - 1))
def test_polynomial_hashes_match_the_twin(left, right, base):
    polynomial, whole = Polynomial(base), slow_polynomial(left + right, base)
    first, second = polynomial.extend(0, left), polynomial.extend(0, right)
    assert polynomial.extend(first, right) == polynomial.join(first, second, len(right)) == whole


@fuzzed
@given(st.binary(min_size=9, max_size=60), st.integers(0, 7), st.integers(0, 51))
def test_the_nearest_matching_window_is_chosen(data, wanted, centre):
    base, steps = 0x1234567890ABCDEF, len(data) - 9
    hashes = [slow_polynomial(data[at : at + 9], base) for at in range(steps + 1)]
    matching = [(at, value) for at, value in enumerate(hashes) if value & 7 == wanted]
    found = Polynomial(base).nearest(hashes[0], 9, data[:steps], data[9:], wanted, 7, centre)
    assert found == min(matching, key=lambda match: abs(match[0] - centre), default=None)


numbers = st.integers(-3, 90) | st.sampled_from([2**31, 2**62 - 1, 2**63 - 1, -(2**63), 2**70])


@settings(fuzzed, max_examples=250)
@given(
    st.lists(st.tuples(numbers, numbers), max_size=2), st.lists(numbers, min_size=7, max_size=7), st.binary()
)
def test_wild_arguments_are_refused_or_harmless(spans, wild, data):
    size, bits, origin, index, shift, start, stop = wild
    spans = [(min(span), max(span)) for span in spans]
    refusals = suppress(ValueError, OverflowError)
    with refusals:
        Hasher(spans, size, bits, 0).feed(data, origin)
    with refusals:
        Finder(spans, size, bits, 0, data)
    with refusals:
        list(matched_runs(spans, size, data, None))
    with refusals:
        Cutter(size).cuts(data)
    finder = finder_for(noise(64), 8)
    finder.index_pairs()
    with refusals:
        finder.follow(data, origin, index, shift, True)
    with refusals:
        finder.scan(data, origin, start, stop)
    assert finder.marks() == b"00000000"
