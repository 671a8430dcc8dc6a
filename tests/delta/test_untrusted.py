"""A bad message ends the exchange with a ProtocolError, and nothing else."""

from contextlib import suppress
from itertools import count, repeat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from syncd.delta import Method, Tuning
from syncd.delta.compression import zstd
from syncd.delta.probes import Order
from syncd.delta.sketch import FIRST_CELLS
from syncd.delta.tuning import MAX_ROUND_TRIPS
from syncd.strings.party import ProtocolError, converse
from tests.delta.harness import message, parties, play
from tests.delta.samples import edited, noise, prose, tandem

BATCH = [
    (noise(90_000), edited(noise(90_000), 5)),
    (None, prose(700)),
    (tandem(140_000), edited(tandem(140_000), 1)),
    (prose(3000), edited(prose(3000), 3)),
    (noise(20_000), noise(20_000, 1)),
]
TUNING = Tuning(sketch_from=50_000, piece_bytes=8000, hold_file=10_000)


def tampered(party, target, change):
    """The party, with its message number `target` changed."""
    numbers, heard = count(), None
    try:
        while True:
            said = party.send(heard)
            heard = yield change(said) if said is not None and next(numbers) == target else said
    except StopIteration as stop:
        return stop.value


@settings(derandomize=True, deadline=None, max_examples=500)
@given(
    st.integers(0, 1),
    st.integers(0, 8),
    st.integers(0, 12) | st.integers(0, 400),
    st.sampled_from([0, 1, 1, 1, 2, 9999]),
    st.integers(0, 9).map(lambda byte: bytes([byte]))
    | st.binary(max_size=3)
    | st.just(b"\xff" * 8 + b"\x7f"),
)
def test_a_damaged_message_is_refused_or_gives_files_of_the_right_size(side, target, at, cut, inserted):
    def change(message):
        start = at % len(message)
        return message[:start] + inserted + message[start + cut :]

    *pair, sinks = parties(BATCH, tuning=TUNING)
    pair[side] = tampered(pair[side], target, change)
    with suppress(ProtocolError):
        for outcome, sink, (_, new) in zip(converse(*pair).first, sinks, BATCH, strict=True):
            assert not outcome.complete or len(sink.data) == len(new)
    assert all(len(sink.data) <= len(new) for sink, (_, new) in zip(sinks, BATCH, strict=True))


def open_frame(data, **options):
    options = {getattr(zstd.CompressionParameter, name): value for name, value in options.items()}
    return zstd.ZstdCompressor(options=options).compress(data, zstd.ZstdCompressor.FLUSH_BLOCK)


@pytest.mark.parametrize(
    "piece, complaint",
    [
        (message(2, 100, 0, open_frame(bytes(20 << 20))), "does not decompress to its 100"),
        (message(2, 100, 0, open_frame(bytes(99))), "does not decompress to its 100"),
        (message(2, 100, 0, open_frame(bytes(100), window_log=27)), "cannot be decompressed"),
        (message(2, 100, 0, b"not zstd"), "cannot be decompressed"),
        (message(1, 100, 0, b"x"), "never started"),
        (message(0, 100, 0, bytes(99)), "came with 99"),
        (message(0, 101, 0, bytes(101)), "only 100 are missing"),
        (message(0, 0, 0), "size of a piece is 0"),
        (message(0, 1 << 40, 0), "size of a piece"),
        (message(0, 100, 2, 0), "dropped file"),
        (message(99), "mode"),
        (b"\x80" * 50, "longer than nine bytes"),
        (b"", "ends too early"),
        (None, "stopped"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_literals_are_refused(piece, complaint):
    receiver, _, (sink,) = parties([(None, bytes(100))])
    with pytest.raises(ProtocolError, match=complaint):
        play(receiver, [b"\0", piece])
    assert not sink.data


NO_RUNS = message(0, Order.RUNS, 0)


@pytest.mark.parametrize(
    "orders, complaint",
    [
        (message(0, Order.REQUEST_CELLS, 1 << 30), "cells asked for"),
        (message(0, Order.RUNS, 1 << 30), "number of runs"),
        (message(0, Order.RUNS, 1, 5, 3_000_000), "length of a run"),
        (message(0, Order.FINISH), "before the sketch's runs"),
        (message(NO_RUNS, Order.FINISH), "out of turn"),
        (message(NO_RUNS, Order.REFINE, b"\3\xf0"), "375000 blocks"),
        (message(NO_RUNS, Order.REFINE, b"\0\xf0"), "out of range"),
        (message(NO_RUNS, Order.SLIDE, b"\5"), "out of range"),
        (message(NO_RUNS, Order.SURVEY, b"\5\0", 1), "stride"),
        (message(NO_RUNS, Order.WAIT, b"x"), "1 bytes too many"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_orders_are_refused(orders, complaint):
    with pytest.raises(ProtocolError, match=complaint):
        play(parties([(noise(3_000_000),) * 2])[0], [orders])


def test_a_made_up_run_is_never_read_from_the_basis():
    receiver, _, (sink,) = parties([(noise(300_000), bytes(900_000))])
    run_and_probe = message(0, Order.RUNS, 1, 800_000, 100_000, bytes(6), Order.REFINE, b"\x12\xf0", bytes(6))
    said = play(receiver, [run_and_probe, message(0, Order.FINISH), message(0, 900_000, 0, bytes(900_000))])
    assert said[1].startswith(message(0, 1, 0))
    assert sink.data == bytes(900_000)


def test_a_search_that_never_ends_is_cut_off():
    receiver = parties([(noise(300_000),) * 2])[0]
    with pytest.raises(ProtocolError, match=f"not ended after {MAX_ROUND_TRIPS}"):
        play(receiver, repeat(message(0, Order.REQUEST_CELLS, 1)))


def test_a_sketch_that_never_peels_is_given_up():
    old = noise(2_000_000)
    receiver, sender, (sink,) = parties([(old, edited(old, 1))])
    garbled = tampered(receiver, 0, lambda opening: opening[: -6 * FIRST_CELLS] + noise(6 * FIRST_CELLS))
    talk = converse(garbled, sender)
    assert sink.data == edited(old, 1)
    assert talk.first[0].methods == (Method.REFINE,)
    assert talk.bits / 8 < len(old) / 400


@pytest.mark.parametrize(
    "opening, complaint",
    [
        (message(0, 0, 0), "number of files"),
        (message(2, 0, 0), "number of files"),
        (message(1, 2, 0), "file with a basis"),
        (message(1, 1, 0, 3), "offer of a basis"),
        (message(1, 1, 0, 1 << 42 | 2, 0), "does not fit"),
        (message(1, 1, 0, 400 | 1, 0), "does not fit"),
        (message(1, 0, 0, 0), "too many"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_openings_are_refused(opening, complaint):
    with pytest.raises(ProtocolError, match=complaint):
        play(parties([(None, bytes(100))])[1], [opening])
