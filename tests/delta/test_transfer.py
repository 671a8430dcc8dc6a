"""Whatever the versions, the new one is rebuilt exactly."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from syncd.delta import Method, Tuning
from syncd.delta.probes import Matches
from syncd.delta.sketch import BasisSketch
from tests.delta.harness import Memory, transfer
from tests.delta.samples import edited, noise, prose, tandem, thue_morse, versions

CRAMPED = Tuning(sketch_from=1000, piece_bytes=3000, hold_file=20_000, hold_total=30_000, group_chunks=40)
"""Takes small inputs down the paths of large ones."""


def assert_rebuilt(pairs, **options):
    result = transfer(pairs, **options)
    assert [outcome.complete for outcome in result.outcomes] == [True] * len(pairs)
    assert [file == new for file, (_, new) in zip(result.files, pairs, strict=True)] == [True] * len(pairs)
    return result


@settings(derandomize=True, deadline=None, max_examples=120)
@given(
    st.lists(versions(120_000) | st.tuples(st.none(), st.binary()), max_size=4),
    st.sampled_from([Tuning(), CRAMPED]),
    st.integers(0, 2**70),
    st.sampled_from([None, float("inf")]),
)
def test_any_batch_is_rebuilt(pairs, tuning, seed, rate):
    assert_rebuilt(pairs, tuning=tuning, seed=seed, rate=rate)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(versions(2_000_000), st.sampled_from([Tuning(), Tuning(hold_file=0)]))
def test_any_large_file_is_rebuilt(pair, tuning):
    assert_rebuilt([pair], tuning=tuning, rate=float("inf"))


@pytest.mark.parametrize("old_size", [0, 1, 63, 64, 65, 5000])
@pytest.mark.parametrize("new_size", [0, 1, 63, 64, 65, 5000])
def test_sizes_at_the_edges(old_size, new_size):
    assert_rebuilt([(noise(old_size), noise(new_size))])


def test_an_empty_batch_takes_one_round_trip():
    assert transfer([]).round_trips == 1


def test_thue_morse_blocks_which_collide_modulo_2_to_the_64_are_told_apart():
    old = thue_morse(1 << 17)
    assert_rebuilt([(old, old.translate(bytes.maketrans(b"ab", b"ba")))])


def test_files_are_written_one_after_another():
    pairs = [(prose(30_000, seed), edited(prose(30_000, seed), 9)) for seed in range(4)] + [
        (None, noise(9000))
    ]
    writes = assert_rebuilt(pairs, tuning=CRAMPED).write_order
    assert writes == sorted(writes)


BATCH = [
    (prose(9000, 1), edited(prose(9000, 1), 4)),
    (prose(300_000, 2), edited(prose(300_000, 2), 4) + prose(7000, 3)),
    (tandem(300_000), edited(tandem(300_000), 2)),
    (None, prose(7000, 4)),
    (prose(9000, 5), edited(prose(9000, 5), 4)),
]


@pytest.mark.parametrize("victim, side", [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1), (3, 1)])
def test_a_read_that_fails_at_any_moment_drops_that_file_alone(victim, side):
    def run(reads):
        pairs = [list(pair) for pair in BATCH]
        pairs[victim][side] = failing = Memory(pairs[victim][side], reads_left=reads)
        return failing, transfer(
            pairs, tuning=replace(CRAMPED, hold_file=9500, group_chunks=999), agree=False
        )

    needed = run(float("inf"))[0].reads
    for reads in {*range(0, needed, needed // 6 + 1), *range(max(needed - 6, 0), needed)}:
        result = run(reads)[1]
        assert [outcome.complete for outcome in result.outcomes] == [at != victim for at in range(len(BATCH))]
        for at, (_, new) in enumerate(BATCH):
            assert new.startswith(result.files[at]) if at == victim else result.files[at] == new


def test_a_file_that_the_sender_lacks_drops_out_alone():
    old = prose(300_000, 2)
    result = transfer([(old, None), (None, None), BATCH[0]], missing_size=len(old))
    assert [outcome.complete for outcome in result.outcomes] == [False, False, True]
    assert result.files == [b"", b"", BATCH[0][1]]


def test_a_short_read_counts_as_unreadable():
    truncated = Memory(noise(500))
    truncated.data = noise(400)
    assert not transfer([(None, truncated)]).outcomes[0].complete


@pytest.fixture
def failed_groups(monkeypatch):
    failures, settle = [], Matches.settle
    monkeypatch.setattr(Matches, "settle", lambda *args: failures.extend(args[1]) or settle(*args))
    return failures


def test_false_block_matches_are_caught_and_cost_only_their_neighbourhood(failed_groups):
    old = noise(200_000)
    result = assert_rebuilt([(old, edited(old, 100))], tuning=Tuning(spare_bits=6, group_check_bytes=4))
    assert failed_groups
    assert result.wire_bytes < len(old) / 4


@pytest.mark.parametrize("seed", range(4))
def test_hashes_of_one_bit_still_give_the_right_file(seed, failed_groups):
    old = prose(60_000)
    assert_rebuilt([(old, edited(old, 30))], tuning=Tuning(spare_bits=-40, group_check_bytes=4), seed=seed)
    assert failed_groups


def test_false_slides_are_caught(failed_groups):
    old = noise(40_000) * 30
    assert_rebuilt([(old, edited(old, 3))], tuning=Tuning(slide_hash_bytes=1))
    assert failed_groups


def test_a_run_that_the_receiver_cannot_place_becomes_a_gap(monkeypatch):
    refused, answer_runs = [], BasisSketch.answer_runs

    def spy(*args):
        pieces, spans = answer_runs(*args)
        refused.extend(spans)
        return pieces, spans

    monkeypatch.setattr(BasisSketch, "answer_runs", spy)
    old = noise(6_000_000)
    result = assert_rebuilt([(old, edited(old, 20))], tuning=Tuning(locator_bytes=1))
    assert refused
    assert result.wire_bytes < 30_000


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("pair_bytes", [1, 2])
def test_a_sketch_whose_keys_collide_still_gives_the_right_file(seed, pair_bytes):
    old = noise(1_000_000)
    assert_rebuilt(
        [(old, edited(old, 6))], tuning=Tuning(pair_bytes=pair_bytes, cell_check_bytes=1), seed=seed
    )


def test_without_checks_a_false_match_gives_wrong_bytes_of_the_right_length():
    """This is what the caller's whole-file hash is for. It also shows that the checks do the catching."""
    old = prose(60_000)
    new = edited(old, 30)
    (file,) = transfer([(old, new)], tuning=Tuning(spare_bits=-40, group_check_bytes=0)).files
    assert len(file) == len(new)
    assert file != new


@pytest.mark.parametrize(
    "old, methods",
    [
        (prose(20_000), {Method.REFINE}),
        (noise(1_000_000), {Method.IBLT, Method.REFINE}),
        (tandem(1_000_000), {Method.SLIDE, Method.REFINE}),
        (noise(300_000) * 7, {Method.IBLT, Method.SLIDE, Method.REFINE}),
    ],
    ids=["small", "large", "tandem", "copies"],
)
def test_the_methods_used_are_reported(old, methods):
    result = assert_rebuilt([(old, edited(old, 5)), (None, old[:999]), (noise(999, 7), old[:999])])
    assert [set(outcome.methods) for outcome in result.outcomes] == [methods, {Method.WHOLE}, {Method.WHOLE}]
    assert sum(outcome.wire_bytes for outcome in result.outcomes) == pytest.approx(result.wire_bytes, abs=50)
