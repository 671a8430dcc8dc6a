"""The seeds that CI runs, and proof that the simulation notices a broken engine."""

import os
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

from syncd.model import plan
from syncd.storage import Missing
from syncd.storage.memory import MemoryStorage
from tests.simulation.witness import Violation
from tests.simulation.world import CHANCES, run

SEEDS, AT_ONCE = 300, 100


@pytest.mark.parametrize("first", range(0, SEEDS, AT_ONCE))
def test_replicas_converge_and_lose_nothing(first):
    counts = Counter()
    for seed in range(first, first + AT_ONCE):
        try:
            counts += run(seed)
        except Exception as error:
            error.add_note(f"replay it with: python -m tests.simulation {seed}")
            raise
    assert counts.keys() >= {*CHANCES, "edit", "partition", "conflict copy"}


def test_a_seed_replays_exactly_in_another_process():
    traces = {seed: [] for seed in range(5)}
    for seed, trace in traces.items():
        run(seed, trace.append)
    longest = max(traces, key=lambda seed: len(traces[seed]))
    replay = subprocess.run(
        [sys.executable, "-m", "tests.simulation", str(longest)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    lines = [line for line in replay.stdout.splitlines() if not line.startswith("log: ")]
    assert lines == [*traces[longest], f"seed {longest} holds"]


def assert_some_seed_finds(*symptoms):
    for seed in range(SEEDS):
        try:
            run(seed)
        except Violation as violation:
            if str(violation).startswith(symptoms):
                return
    pytest.fail(f"none of {SEEDS} seeds noticed")


def test_it_fails_without_the_check_before_a_replacement(monkeypatch):
    publish = MemoryStorage.publish

    def over_whatever_is_there(storage, name, path, expect, keep=None):
        with suppress(Missing):
            expect = storage.stat(path).stamp
        return publish(storage, name, path, expect, keep)

    monkeypatch.setattr(MemoryStorage, "publish", over_whatever_is_there)
    assert_some_seed_finds("lost")


@pytest.mark.parametrize(
    ("of_drafts", "symptoms"), [(True, ("torn",)), (False, ("lost", "undone"))], ids=["drafts", "names"]
)
def test_it_fails_without_either_flush(monkeypatch, of_drafts, symptoms):
    flush = MemoryStorage.flush

    def all_but_one_kind(storage):
        drafts = storage.drafts()
        has_new_marker = storage.user.snapshot(private=True).get(b".syncd/marker") != markers.get(storage)
        if "marker" in drafts or has_new_marker or bool(drafts) != of_drafts:
            flush(storage)
            markers[storage] = storage.user.snapshot(private=True).get(b".syncd/marker")

    markers = {}
    monkeypatch.setattr(MemoryStorage, "flush", all_but_one_kind)
    assert_some_seed_finds(*symptoms)


def test_it_fails_without_conflict_copies(monkeypatch):
    monkeypatch.setattr(plan, "_step_to_save", lambda *_: None)
    assert_some_seed_finds("lost")
