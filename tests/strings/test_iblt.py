import contextlib
import random
from array import array

import pytest
from hypothesis import given
from hypothesis import strategies as st

from syncd.strings._iblt import MAX_CELLS, Code
from syncd.strings.iblt import CellFormat, FixedTable, RatelessDecoder, RatelessEncoder, toggle
from syncd.strings.party import ProtocolError
from tests.strings import twins
from tests.strings.support import examples, split

FORMAT = CellFormat(8, 4, seed=1)
formats = st.builds(CellFormat, st.integers(1, 16), st.integers(1, 8), st.integers(-1, 2**65))


def reconcile(fmt, left, right, step=1, limit=100_000):
    theirs, ours, decoder = RatelessEncoder(fmt, left), RatelessEncoder(fmt, right), RatelessDecoder(fmt)
    while not decoder.done and decoder.cells < limit:
        decoder.add(theirs.take(step), ours.take(step))
    return decoder


def same_keys(left, right, width=8):
    return sorted(split(left, width)) == sorted(split(right, width))


@examples(60)
@given(formats, st.randoms(use_true_random=True), st.lists(st.integers(0, 40), max_size=5))
def test_cells_match_the_twin_however_they_are_taken(fmt, rng, batches):
    keys = [rng.randbytes(fmt.key_bytes) for _ in range(rng.randrange(20))]
    packed, expected = b"".join(keys), twins.rateless_table(fmt, keys, sum(batches))
    encoder = RatelessEncoder(fmt, packed)
    assert b"".join(encoder.take(count) for count in batches) == expected
    cells = bytearray(len(expected))
    toggle(fmt, cells, packed)
    assert cells == expected
    toggle(fmt, cells, packed)
    assert not any(cells)
    assert FixedTable(fmt, 3, 7).encode(packed) == twins.fixed_table(fmt, keys, 3, 7)


def test_the_wire_format_is_pinned():
    def occupied(cells):
        return [index for index, cell in enumerate(split(cells, 12)) if any(cell)]

    cells = RatelessEncoder(FORMAT, b"syncd-01").take(100_000)
    assert cells[:12].hex() == "73796e63642d30313a539c06"
    assert occupied(cells) == [
        0,
        1,
        6,
        20,
        45,
        81,
        93,
        188,
        293,
        312,
        814,
        941,
        2983,
        3110,
        3344,
        4131,
        5570,
        5783,
        7157,
        8656,
        10418,
        12425,
        14476,
        35957,
        46771,
    ]
    assert occupied(FixedTable(FORMAT, 4, 1000).encode(b"syncd-01")) == [914, 1712, 2552, 3163]


@pytest.mark.parametrize(("differences", "runs", "most"), [(1, 20, 1), (5, 200, 1.9), (2000, 3, 1.42)])
def test_cells_per_difference(differences, runs, most):
    rng, cells = random.Random(differences), 0
    for _ in range(runs):
        shared, only = rng.randbytes(800), rng.randbytes(8 * differences)
        cut = 8 * (differences // 2)
        decoder = reconcile(FORMAT, shared + only[:cut], only[cut:] + shared, step=1 + differences // 200)
        assert same_keys(decoder.keys(), only)
        cells += decoder.cells
    assert cells / runs / differences <= most


def test_one_cell_proves_equal_sets_and_finds_the_zero_key():
    keys = random.Random(0).randbytes(800)
    equal, zero = reconcile(FORMAT, keys, keys), reconcile(FORMAT, keys + bytes(8), keys)
    assert (equal.cells, equal.keys()) == (1, b"")
    assert (zero.cells, zero.keys()) == (1, bytes(8))


def test_one_byte_checksums_end_and_are_seldom_wrong():
    rng, right = random.Random(0), 0
    for seed in range(200):
        only = rng.randbytes(8 * 50)
        decoder = reconcile(CellFormat(8, 1, seed), only, b"", step=4, limit=2000)
        right += decoder.done and same_keys(decoder.keys(), only)
    assert right >= 190


def test_the_estimate_is_near_before_the_cells_peel():
    only = random.Random(0).randbytes(8 * 1000)
    assert reconcile(FORMAT, only, b"", step=100, limit=100).estimate() is None
    assert 800 < reconcile(FORMAT, only, b"", step=100, limit=1000).estimate() < 1250
    assert reconcile(FORMAT, only, b"", step=100).estimate() == 1000


@examples(60)
@given(st.integers(1, 3), st.integers(0, 2**32), st.lists(st.integers(0, 3000), max_size=4))
def test_garbage_cells_give_at_most_one_key_each(key_bytes, seed, batches):
    fmt, rng = CellFormat(key_bytes, 1, seed), random.Random(seed)
    decoder = RatelessDecoder(fmt)
    for count in batches:
        decoder.add(rng.randbytes(count * fmt.cell_bytes), bytes(count * fmt.cell_bytes))
    assert len(decoder.keys()) <= decoder.cells * key_bytes
    assert decoder.cells < 10 or not decoder.done


def test_a_key_in_only_some_of_its_cells_does_not_peel_for_ever():
    table = FixedTable(FORMAT, 2, 1)
    assert table.difference(table.encode(b"syncd-01")[:12] + bytes(12), bytes(24)) is None


def test_a_fixed_table_peels_or_says_that_it_is_too_full():
    table, keys = FixedTable(FORMAT, 4, 50), random.Random(0).randbytes(8 * 1000)
    assert same_keys(table.difference(table.encode(keys), table.encode(keys[800:])), keys[:800])
    assert table.difference(table.encode(keys), table.encode(b"")) is None


@pytest.mark.parametrize(
    ("error", "call"),
    [
        (ValueError, lambda: CellFormat(17, 4)),
        (ValueError, lambda: CellFormat(8, 0)),
        (ValueError, lambda: FixedTable(FORMAT, 2, MAX_CELLS)),
        (ValueError, lambda: RatelessEncoder(FORMAT, bytes(9))),
        (ValueError, lambda: RatelessEncoder(FORMAT, b"").take(-1)),
        (ValueError, lambda: RatelessEncoder(FORMAT, b"").take(MAX_CELLS + 1)),
        (ProtocolError, lambda: RatelessDecoder(FORMAT).add(bytes(13), bytes(13))),
        (ProtocolError, lambda: RatelessDecoder(FORMAT).add(bytes(12), bytes(24))),
        (ProtocolError, lambda: FixedTable(FORMAT, 2, 2).difference(bytes(12), bytes(48))),
    ],
)
def test_wrong_sizes_are_refused(error, call):
    with pytest.raises(error):
        call()


@examples(150)
@given(st.integers(0, 2), st.binary(max_size=40), st.lists(st.integers(0, 24), min_size=6, max_size=6))
def test_the_kernel_stays_inside_buffers_of_any_size(rows, data, sizes):
    code, (flags, queue, cursors, keys, start, stop) = Code(1, 1, 0, rows, 5), sizes
    arenas = [bytearray(content + b"fence") for content in (data, bytes(flags), bytes(keys))]
    cells, flag_view, key_view = (memoryview(arena)[:-5] for arena in arenas)
    scratch = (array("I", [0] * queue), array("I", [0] * cursors), key_view)
    for call in (
        lambda: code.toggle(cells, data),
        lambda: code.extend(cells, data[:keys], scratch[1]),
        lambda: code.absorb(cells, data[:start], data[:stop]),
        lambda: code.peel(cells, flag_view, start, stop, scratch),
    ):
        with contextlib.suppress(ValueError):
            call()
    assert all(arena.endswith(b"fence") for arena in arenas)
