from functools import reduce
from itertools import permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from syncd.model.merge import Policy, merge
from syncd.model.vector import Order, bump, compare, join
from tests.model.samples import directory, file, link, records, tombstone, unversioned, vector

CONCURRENT = {
    "the later mtime wins": (file(b"x", 1, mtime=2), file(b"y", 0, 1, mtime=1), True),
    "at one mtime the greater hash wins": (file(b"x", 1), file(b"y", 0, 1), True),
    "a link stands as a file does": (link(b"x", 1, mtime=2), file(b"y", 0, 1, mtime=1), True),
    "a link is not the file that it spells": (file(b"x", 1, mtime=2), link(b"x", 0, 1, mtime=1), True),
    "a directory beats a later file": (directory(1), file(b"y", 0, 1, mtime=9), True),
    "an edit beats a deletion": (file(b"x", 1, mtime=-9), tombstone(0, 1), False),
    "a directory beats a deletion": (directory(1), tombstone(0, 1), False),
    "the same content is no conflict": (file(b"x", 1, mtime=2), file(b"x", 0, 1, mtime=1), False),
    "the tighter mode wins": (file(b"x", 1, mode=0o600), file(b"x", 0, 1, mode=0o644), False),
    "so too for directories": (directory(1, mode=0o700), directory(0, 1, mode=0o755), False),
    "two deletions are one": (tombstone(1), tombstone(0, 1), False),
}


@pytest.mark.parametrize(("winner", "loser", "is_kept"), CONCURRENT.values(), ids=CONCURRENT)
def test_concurrent_versions(winner, loser, is_kept):
    expected = winner.with_vector(vector(1, 1)), loser if is_kept else None
    assert merge(winner, loser, Policy.MERGE) == merge(loser, winner, Policy.MERGE) == expected


@pytest.mark.parametrize("policy", [Policy.MERGE, Policy.PICK])
@pytest.mark.parametrize("newer", [file(b"y", 1, 1, mtime=-9), tombstone(2), link(b"y", 2)])
def test_a_dominating_vector_wins_whatever_it_holds(policy, newer):
    for older in (file(b"x", 1, mtime=9), directory(1)):
        assert merge(older, newer, policy) == merge(newer, older, policy) == (newer, None)


def test_equal_vectors_with_different_content_are_a_conflict():
    winner, loser = file(b"x", 1, mtime=2), file(b"y", 1, mtime=1)
    assert merge(winner, loser, Policy.MERGE) == merge(loser, winner, Policy.MERGE) == (winner, loser)


@pytest.mark.parametrize("policy", Policy)
def test_copies_that_differ_only_in_mtime_are_left_alone(policy):
    ours = file(b"x", 1, mtime=1)
    assert merge(ours, file(b"x", 1, mtime=2), policy)[0] is ours


@given(records, records)
def test_both_sides_reach_the_same_version_which_has_seen_both(first, second):
    (ours, our_loser), (theirs, their_loser) = (
        merge(*two, Policy.MERGE) for two in permutations((first, second))
    )
    assert (ours.key, our_loser) == (theirs.key, their_loser)
    assert ours.vector == join(first.vector, second.vector)


@given(records, records)
def test_content_goes_only_for_a_version_that_has_seen_it(ours, theirs):
    kept = [record for record in merge(ours, theirs, Policy.MERGE) if record]
    for one, other in permutations((ours, theirs)):
        if one.has_content and compare(one.vector, other.vector) is not Order.OLDER:
            assert any(one.same_content(record) for record in kept)


@given(records, records)
def test_a_receive_only_replica_makes_no_version_and_no_copy(ours, theirs):
    theirs = replace(theirs, author="bob")
    picked, loser = merge(ours, theirs, Policy.PICK)
    assert picked in (ours, theirs)
    assert loser is None
    assert picked.same_content(merge(ours, theirs, Policy.MERGE)[0])
    assert merge(ours, theirs, Policy.FOLLOW)[0].key == theirs.key


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        (tombstone(0, 9), file(b"x", 5)),
        (link(b"x", 0, 9), directory(5)),
        (file(b"x", 0, 1), tombstone(5)),
    ],
)
def test_of_one_authors_two_indexes_the_later_edit_is_picked_but_never_over_a_first_scan(winner, loser):
    assert merge(winner, loser, Policy.PICK) == merge(loser, winner, Policy.PICK) == (winner, None)


def merged(versions):
    return reduce(lambda ours, theirs: merge(ours, theirs, Policy.MERGE)[0], versions, None)


@given(st.lists(unversioned, min_size=2, max_size=4))
def test_concurrent_edits_end_the_same_in_any_order(edits):
    versions = [edit.with_vector(((replica, 1),)) for replica, edit in enumerate(edits)]
    assert len({merged(order).key for order in permutations(versions)}) == 1


_replicas = st.integers(0, 3)


@given(
    st.lists(st.tuples(_replicas, st.one_of(unversioned, _replicas)), max_size=12), st.permutations(range(4))
)
def test_replicas_agree_after_any_history(events, order):
    """An event is an edit, or hearing from another replica. At the end, news goes along a line and back."""
    holds = [tombstone(1)] * 4
    closing = [*zip(order[1:], order, strict=False), *zip(order[-2::-1], order[::-1], strict=False)]
    for at, event in [*events, *closing]:
        if isinstance(event, int):
            holds[at] = merged([holds[at], holds[event]])
        else:
            holds[at] = event.with_vector(bump(holds[at].vector, at, 0))
    assert len({record.key for record in holds}) == 1
