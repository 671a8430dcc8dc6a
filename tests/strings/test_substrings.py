import itertools
import random
from array import array

import pytest
from hypothesis import given
from hypothesis import strategies as st

from syncd.strings import _repeat, _symbols
from syncd.strings._karp_rabin import chunk
from syncd.strings.substrings import KarpRabin, longest_repeat
from tests.strings import twins
from tests.strings.support import examples, split, thue_morse

seeds = st.integers(-1, 2**65)
repetitive = st.lists(st.sampled_from(b"\0a\xff"), max_size=40).map(bytes)


@examples(100)
@given(st.binary(max_size=30), seeds, st.integers(-2, 32), st.integers(-2, 32))
def test_a_hash_matches_the_twin_or_the_range_is_refused(data, seed, start, stop):
    hashes = KarpRabin(data, seed)
    if 0 <= start <= stop <= len(data):
        assert hashes.hash(start, stop) == twins.karp_rabin(data[start:stop], seed)
    else:
        with pytest.raises(ValueError, match="not within"):
            hashes.hash(start, stop)


@pytest.mark.parametrize("size", [1023, 1024, 1025, 2048, 4095])
def test_long_hashes_match_the_twin(size):
    data = random.Random(size).randbytes(size + 1)
    assert KarpRabin(data, 7).hash(1, size + 1) == twins.karp_rabin(data[1:], 7)


def test_the_halves_of_thue_morse_differ():
    """Modulo 2^64 they collide in every odd base."""
    for seed in range(20):
        hashes = KarpRabin(thue_morse(4096), seed)
        assert hashes.hash(0, 2048) != hashes.hash(2048, 4096)


@examples(150)
@given(st.binary(max_size=120) | repetitive, seeds, st.integers(1, 12), st.integers(0, 4), st.integers(1, 8))
def test_chunks_match_the_twin(data, seed, window, cut_bits, width):
    ends, checksums = chunk(KarpRabin(data, seed), window, cut_bits, width)
    expected = list(twins.chunks(data, seed, window, cut_bits))
    assert list(ends) == list(itertools.accumulate(map(len, expected)))
    assert [int.from_bytes(checksum, "little") for checksum in split(checksums, width)] == [
        max(twins.mix(twins.karp_rabin(piece, seed)) >> 64 - 8 * width, 2) for piece in expected
    ]


@examples(80)
@given(repetitive)
def test_the_longest_repeat_matches_the_twin(data):
    assert longest_repeat(data) == twins.longest_repeat(data)


@examples(100)
@given(st.binary(max_size=4), st.lists(st.integers(-1, 4), max_size=4))
def test_a_false_suffix_array_is_refused_or_harmless(data, suffixes):
    arguments = (data, memoryview(array("i", suffixes)))
    if len(suffixes) == len(data) and all(0 <= start < len(data) for start in suffixes):
        assert _repeat.longest(*arguments) <= len(data)
    else:
        with pytest.raises(ValueError, match="needs"):
            _repeat.longest(*arguments)


@examples(100)
@given(st.binary(max_size=40), st.integers(1, 8))
def test_symbols_pack_like_the_twin_and_unpack(data, width):
    identity, codes = bytes(range(256)), bytes(byte % 2**width for byte in data)
    packed = _symbols.pack(data, identity, width)
    assert packed == twins.pack(codes, width)
    assert _symbols.unpack(packed, identity, width, len(data)) == codes
    assert _symbols.distinct(data) == bytes(sorted(set(data)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: chunk(KarpRabin(b"abc", 0), 0, 4, 4),
        lambda: chunk(KarpRabin(b"abc", 0), 1, 64, 4),
        lambda: chunk(KarpRabin(b"abc", 0), 1, 4, 9),
        lambda: _symbols.pack(b"abc", bytes(255), 2),
        lambda: _symbols.pack(b"abc", bytes(256), 0),
        lambda: _symbols.unpack(b"a", bytes(256), 2, 5),
        lambda: _symbols.unpack(b"a", bytes(256), 2, -1),
        lambda: _symbols.unpack(b"ab", bytes(256), 9, 1),
        lambda: _symbols.unpack(b"a", bytes(4), 2, 1),
    ],
)
def test_kernels_refuse_wrong_sizes(call):
    with pytest.raises(ValueError, match="needs"):
        call()
