"""What transfers cost in bytes, round trips and reads."""

import random

import pytest

from syncd.delta import Method, Tuning
from syncd.delta.compression import choose_level, quick_size
from syncd.delta.probes import Matches
from syncd.delta.tuning import MAX_ROUND_TRIPS
from tests.delta.harness import Memory, transfer
from tests.delta.samples import bases, edited, log_lines, noise, prose, tandem, thue_morse

MB = 1 << 20


def cost(old, new, **options):
    result = transfer([(old, new)], **options)
    assert result.files == [new]
    return result


def sparse(seed):
    return b"".join(bytes(20_000 + 100 * at) + noise(1500, seed + at) for at in range(100))


def near_identical_blocks(seed):
    return b"".join(noise(4088) + noise(8, seed + at) for at in range(800))


def every_page_touched(data):
    touched = bytearray(data)
    touched[::4096] = noise(len(touched[::4096]), 5)
    return bytes(touched)


@pytest.mark.parametrize(
    "size, most_bytes, most_trips", [(3000, 250, 2), (50_000, 300, 3), (250_000, 350, 4), (4 * MB, 500, 3)]
)
def test_one_edit_is_cheap_at_any_size(size, most_bytes, most_trips):
    result = cost(prose(size), edited(prose(size), 1))
    assert result.wire_bytes <= most_bytes
    assert result.round_trips <= most_trips


@pytest.mark.parametrize("edits", [10, 100, 1000])
def test_bytes_follow_the_number_of_edits(edits):
    assert cost(noise(4 * MB), edited(noise(4 * MB), edits)).wire_bytes < 500 + 120 * edits


@pytest.mark.parametrize(
    "old",
    [bytes(4 * MB), tandem(4 * MB), tandem(4 * MB, 9000), thue_morse(4 * MB), noise(600_000) * 7],
    ids=["zeros", "short period", "long period", "Thue-Morse", "copies"],
)
def test_repetitive_content_slides(old):
    result = cost(old, edited(old, 5))
    assert Method.SLIDE in result.outcomes[0].methods
    assert result.wire_bytes < 2000
    assert result.round_trips <= 9


def test_a_slide_that_runs_out_of_budget_keeps_its_matches_and_hands_on():
    old = tandem(4 * MB, 9000)
    new = old[:MB] + edited(old[MB:], 300)
    result = cost(old, new)
    assert {Method.SLIDE, Method.REFINE} <= set(result.outcomes[0].methods)
    assert result.round_trips <= MAX_ROUND_TRIPS <= 64


@pytest.mark.parametrize(
    "change",
    [
        lambda old: old[MB:] + old[:MB],
        lambda old: old + old,
        lambda old: old[:MB] + old[5000:90_000] + old[MB:],
        lambda old: old[MB : MB + 90_000],
        lambda old: old[:5000] + old[-5000:],
    ],
    ids=["rotated", "doubled", "part copied", "middle kept", "middle cut"],
)
def test_moved_and_copied_bytes_are_not_sent(change):
    assert cost(noise(2 * MB), change(noise(2 * MB))).wire_bytes < 2000


def test_short_pieces_are_found_in_any_order():
    old = noise(MB)
    pieces = [old[at : at + 2000] for at in range(0, MB, 2000)]
    random.Random(1).shuffle(pieces)
    assert cost(old, b"".join(pieces)).wire_bytes < MB / 10


UNRELATED = {
    "noise": lambda seed: noise(2 * MB, seed),
    "prose": lambda seed: prose(2 * MB, seed),
    "short prose": lambda seed: prose(200_000, seed),
    "log": lambda seed: log_lines(3 * MB, seed),
    "sparse": lambda seed: sparse(1000 * seed),
    "near-identical blocks": lambda seed: near_identical_blocks(1000 * seed),
    "tandem": lambda seed: tandem(2 * MB, 170 + seed),
    "edited tandem": lambda seed: edited(tandem(2 * MB), 500, seed),
}


@pytest.mark.parametrize("kind", UNRELATED)
def test_a_useless_basis_costs_at_most_one_percent_and_3_kb(kind):
    old, new = Memory(UNRELATED[kind](1)), UNRELATED[kind](2)
    assert cost(old, new).wire_bytes <= 1.01 * quick_size(new) + 3000


def test_matches_too_short_to_pay_cost_at_most_one_percent_and_3_kb():
    """A survey finds many of these pieces, and no coarser probe finds any."""
    old = bases(2 * MB)
    new = b"".join(old[at : at + 100] + bases(140, at + 1) for at in range(0, 2 * MB, 240))
    assert cost(old, new).wire_bytes <= 1.01 * quick_size(new) + 3000


def test_an_excerpt_of_a_far_larger_basis_is_found():
    old = noise(24 * MB)
    assert cost(old, old[11 * MB :][:300_000]).wire_bytes < 4000


def test_old_pieces_are_found_far_apart_in_new_content():
    old = noise(2 * MB)
    new = b"".join(noise(200_000, at + 1) + old[at : at + 8000] for at in range(0, 1_800_000, 30_000))
    assert cost(old, new).wire_bytes < len(new) - 60 * 8000 * 2 // 3


def test_false_hits_in_a_survey_do_not_write_off_their_region(monkeypatch):
    old = noise(4 * MB)
    new = edited(old, 2000)
    usual, checks = cost(old, new).wire_bytes, Matches.checks
    spoilt = []

    def spoiling(matches, digests, width):
        found = checks(matches, digests, width)
        if not spoilt:
            spoilt.extend(found[3:6])
            found[3:6] = [bytes(byte ^ 1 for byte in check) for check in spoilt]
        return found

    monkeypatch.setattr(Matches, "checks", spoiling)
    assert cost(old, new).wire_bytes < 1.2 * usual
    assert spoilt


def test_near_identical_blocks_are_read_a_fixed_number_of_times():
    old = Memory(near_identical_blocks(0))
    assert cost(old, edited(old.data, 20), tuning=Tuning(hold_file=0)).wire_bytes < 8000
    assert old.bytes_read < 12 * old.size


def test_round_trips_do_not_grow_with_the_files():
    pairs = [(text := prose(MB)[1000 * at :][:8000], edited(text, 3, at)) for at in range(600)]
    assert transfer(pairs).round_trips == transfer(pairs[:60]).round_trips <= 6


def test_whole_files_share_one_round_trip_and_one_stream():
    result = transfer([(None, noise(300) + b"%d" % at) for at in range(2000)])
    assert result.round_trips == 1
    assert result.wire_bytes < 2000 * 8


def test_literals_are_compressed_against_their_surroundings():
    old = noise(3000)
    scraps = b"".join(old[at : at + 20] for at in range(2900, 0, -100))
    assert cost(old, old + scraps).wire_bytes < len(scraps) / 2 + 100


SLICED = Tuning(file_blocks=1500, slice_bytes=256 << 10)


def test_a_file_with_too_many_gaps_moves_in_slices():
    old = noise(2 * MB)
    result = cost(old, every_page_touched(noise(200_000, 1) + old), tuning=SLICED)
    assert result.round_trips > MAX_ROUND_TRIPS
    assert result.wire_bytes < 200_000 + len(old) / 20


def test_files_that_crowd_each_other_move_one_by_one():
    pairs = [(noise(MB, seed), every_page_touched(noise(MB, seed))) for seed in range(3)]
    result = transfer(pairs, tuning=Tuning(round_blocks=1500, slice_bytes=MB))
    assert result.files == [new for _, new in pairs]
    assert result.wire_bytes < 3 * MB / 20


@pytest.mark.parametrize("side", [0, 1])
def test_a_read_that_fails_between_slices_drops_that_file_alone(side):
    def run(reads):
        pair = [noise(MB), every_page_touched(noise(MB))]
        pair[side] = failing = Memory(pair[side], reads_left=reads)
        tuning = Tuning(file_blocks=700, slice_bytes=128 << 10, hold_file=0)
        return failing, transfer([pair, (None, b"other")], tuning=tuning, agree=False)

    needed = run(float("inf"))[0].reads
    for reads in range(needed - 1, needed // 2, -(needed // 24 + 1)):
        result = run(reads)[1]
        assert result.round_trips > 10
        assert [outcome.complete for outcome in result.outcomes] == [False, True]
        assert result.files[1] == b"other"


def test_a_mirror_gets_raw_bytes():
    assert cost(None, bytes(MB), rate=float("inf")).wire_bytes > MB


@pytest.mark.parametrize(
    "literals, sent, rate, level",
    [
        (1000, 0, 1e9, 19),
        (900_000, 0, 1e9, 18),
        (1 << 30, 0, 1e9, 3),
        (1 << 30, 64 * MB, None, 3),
        (1 << 30, 64 * MB, 1e9, None),
        (1 << 30, 64 * MB, 100e6, 1),
        (1 << 30, 0, 1e5, 9),
    ],
)
def test_the_level_follows_the_volume_and_the_link(literals, sent, rate, level):
    assert choose_level(literals, 0, sent, rate) == level


def test_the_level_can_change_in_the_middle_of_a_file(monkeypatch):
    levels = iter([3, 3, None, 3, 1, None, -3, 9] * 2)
    monkeypatch.setattr("syncd.delta.literals.choose_level", lambda *_: next(levels))
    assert cost(None, prose(100_000), tuning=Tuning(piece_bytes=10_000)).wire_bytes < 80_000
