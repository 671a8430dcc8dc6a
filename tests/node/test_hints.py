import pytest

from syncd.node import hints as module
from syncd.node.hints import Hints
from syncd.storage import Hint


class Watched:
    """Hints under a clock that the test moves."""

    def __init__(self):
        self.now = 100.0
        self.hints = Hints(lambda: self.now, lambda: None)

    def after(self, seconds):
        self.now += seconds
        burst, _ = self.hints.take()
        return burst.paths | burst.trees


@pytest.fixture
def watched():
    return Watched()


def test_a_lone_save_is_due_within_milliseconds(watched):
    watched.hints.add(b"file", Hint.WRITING)
    watched.hints.add(b"file", Hint.DONE)
    assert watched.after(0.005) == {b"file"}
    assert not watched.hints


def test_a_save_by_rename_is_as_quick(watched):
    for path, hint in ((b"tmp", Hint.DONE), (b"tmp", Hint.GONE), (b"file", Hint.DONE)):
        watched.hints.add(path, hint)
    assert watched.after(0.005) == {b"tmp", b"file"}


def test_a_deletion_waits_for_what_may_replace_it(watched):
    watched.hints.add(b"file", Hint.GONE)
    assert watched.after(0.1) == set()
    assert watched.after(0.2) == {b"file"}


def test_a_burst_goes_together_but_does_not_wait_for_ever(watched):
    taken = []
    for number in range(1200):
        watched.hints.add(b"%d" % number, Hint.DONE)
        if paths := watched.after(0.001):
            taken.append(len(paths))
    assert len(taken) == 2 and min(taken) > 400


def test_a_file_that_is_never_closed_is_still_looked_at(watched):
    looks = 0
    for _ in range(250):
        watched.hints.add(b"log", Hint.WRITING)
        looks += len(watched.after(0.1))
    assert looks == 2


def test_a_busy_path_backs_off_alone_and_recovers(watched):
    looks = 0
    for _ in range(1000):
        watched.hints.add(b"busy", Hint.DONE)
        looks += len(watched.after(0.01))
    assert 5 < looks < 20
    watched.hints.add(b"quiet", Hint.DONE)
    assert b"quiet" in watched.after(0.005)
    watched.after(10)
    watched.after(10)
    watched.hints.add(b"busy", Hint.DONE)
    assert watched.after(0.005) == {b"busy"}


def test_saves_at_a_human_pace_never_back_off(watched):
    for _ in range(20):
        watched.hints.add(b"file", Hint.DONE)
        assert watched.after(0.005) == {b"file"}
        watched.after(0.5)


def test_too_many_paths_become_one_rescan(watched, monkeypatch):
    monkeypatch.setattr(module, "MOST_PATHS", 10)
    for number in range(11):
        watched.hints.add(b"%d" % number, Hint.DONE)
    assert watched.after(1) == {b""}
