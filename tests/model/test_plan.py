import pytest
from hypothesis import given
from hypothesis import strategies as st

from syncd.model.conflict import conflict_copy, conflict_path
from syncd.model.merge import Policy
from syncd.model.plan import LARGE_FILE, Action, Phase, plan
from syncd.model.record import Row
from syncd.model.vector import Order, bump, compare
from tests.model.samples import A, directory, file, held, link, records, tombstone, vector

OLD = file(b"x", 1)
LEFTOVER = Row(OLD.path, tombstone(1), b"stamp")


def drifted(record, drift):
    return Row(OLD.path, record, b"stamp", drift=drift)


STEPS = {
    "a new file": (None, OLD, Action.WRITE, Phase.SMALL_FILES),
    "a new link": (None, link(b"x", 1), Action.WRITE, Phase.SMALL_FILES),
    "a large file": (None, file(b"x", 1, size=LARGE_FILE), Action.WRITE, Phase.LARGE_FILES),
    "a new directory": (None, directory(1), Action.MAKE_DIRECTORY, Phase.DIRECTORIES),
    "an unknown path deleted": (None, tombstone(1), Action.NOTE, Phase.DIRECTORIES),
    "an edit": (held(OLD), file(b"y", 2), Action.WRITE, Phase.SMALL_FILES),
    "a file back again": (held(tombstone(1)), file(b"x", 2), Action.WRITE, Phase.SMALL_FILES),
    "a new vector alone": (held(OLD), file(b"x", 2), Action.NOTE, Phase.DIRECTORIES),
    "a new mode": (held(OLD), file(b"x", 2, mode=0o600), Action.RETOUCH, Phase.DIRECTORIES),
    "a new mtime": (held(OLD), file(b"x", 2, mtime=5), Action.RETOUCH, Phase.DIRECTORIES),
    "a link's mtime": (held(link(b"x", 1)), link(b"x", 2, mtime=5), Action.NOTE, Phase.DIRECTORIES),
    "a deletion": (held(OLD), tombstone(2), Action.DELETE, Phase.DELETIONS),
    "an rmdir": (held(directory(1)), tombstone(2), Action.REMOVE_DIRECTORY, Phase.DIRECTORY_REMOVALS),
    "file to directory": (held(OLD), directory(2), Action.MAKE_DIRECTORY, Phase.DIRECTORIES),
    "directory to file": (held(directory(1)), file(b"x", 2), Action.WRITE, Phase.DIRECTORY_REPLACEMENTS),
    "a leftover comes back": (LEFTOVER, directory(2), Action.RETOUCH, Phase.DIRECTORIES),
    "leftover to file": (LEFTOVER, file(b"x", 2), Action.WRITE, Phase.DIRECTORY_REPLACEMENTS),
    "drift is undone": (drifted(OLD, file(b"y")), OLD, Action.WRITE, Phase.SMALL_FILES),
    "an extra is not deleted": (drifted(None, file(b"y")), tombstone(1), Action.NOTE, Phase.DIRECTORIES),
}  # fmt: skip


@pytest.mark.parametrize(("row", "incoming", "action", "phase"), STEPS.values(), ids=STEPS)
def test_steps(row, incoming, action, phase):
    step = plan(incoming, row, Policy.PICK if row and row.drift else Policy.MERGE, {}.get)
    assert (step.action, step.phase, step.record, step.before) == (action, phase, incoming, row)


@pytest.mark.parametrize("incoming", [file(b"x", 2), file(b"y", 1), tombstone(1)])
def test_what_is_known_or_older_calls_for_nothing(incoming):
    assert plan(incoming, held(file(b"x", 2)), Policy.MERGE, {}.get).action is Action.NOTHING


WINNER, LOSER = file(b"x", 1, mtime=2), file(b"y", 0, 1, mtime=1)
COPY = conflict_copy(LOSER)


def plan_conflict(*rows, ours=LOSER, theirs=WINNER):
    return plan(theirs, held(ours), Policy.MERGE, {row.path: row for row in rows}.get)


@pytest.mark.parametrize(
    ("ours", "theirs", "then"), [(LOSER, WINNER, Action.WRITE), (WINNER, LOSER, Action.NOTE)]
)
def test_the_loser_is_saved_before_its_path_is_touched(ours, theirs, then):
    first = plan_conflict(ours=ours, theirs=theirs)
    assert (first.action, first.record, first.saves_loser) == (Action.WRITE, COPY, True)
    second = plan_conflict(held(COPY), ours=ours, theirs=theirs)
    assert (second.action, second.record, second.saves_loser) == (
        then,
        WINNER.with_vector(vector(1, 1)),
        False,
    )


@pytest.mark.parametrize("since", [tombstone(path=COPY.path), file(b"z", path=COPY.path)])
def test_a_copy_that_somebody_has_dealt_with_is_not_made_again(since):
    assert not plan_conflict(held(since.with_vector(bump(COPY.vector, A, 0)))).saves_loser


def test_deleting_one_versions_copy_does_not_cover_a_later_version():
    deleted = tombstone(path=COPY.path).with_vector(bump(COPY.vector, A, 0))
    step = plan_conflict(held(deleted), ours=LOSER.with_vector(vector(0, 2)))
    assert (step.saves_loser, step.record.path, step.record.content) == (True, COPY.path, LOSER.content)
    assert compare(step.record.vector, deleted.vector) is Order.NEWER


def test_a_copy_never_replaces_what_happens_to_have_its_name():
    step = plan_conflict(held(file(b"z", 1, path=COPY.path)))
    assert (step.saves_loser, step.record.path, step.before) == (True, conflict_path(LOSER, 1), None)


@given(records, st.lists(records, max_size=4))
def test_following_the_steps_ends_and_replaces_only_what_is_outdated_or_saved(first, later):
    rows = {first.path: held(first)}
    for incoming in later:
        before = rows[first.path].record
        for _ in range(3):
            step = plan(incoming, rows[first.path], Policy.MERGE, rows.get)
            assert step.before == rows.get(step.record.path)
            rows[step.record.path] = held(step.record)
        assert step.action is Action.NOTHING
        for one, other in ((before, incoming), (incoming, before)):
            if one.has_content and compare(one.vector, other.vector) is not Order.OLDER:
                assert any(one.same_content(row.record) for row in rows.values())
