import pytest
from hypothesis import given
from hypothesis import strategies as st

from syncd.model.vector import MAX_NUMBER, Order, bump, compare, derived, is_well_formed, join
from tests.model.samples import A, B, vector, vectors


@pytest.mark.parametrize(
    ("first", "second", "order"),
    [
        (vector(1, 2), vector(1, 2), Order.EQUAL),
        (vector(1), vector(2), Order.OLDER),
        (vector(1), vector(1, 1), Order.OLDER),
        (vector(), vector(0, 1), Order.OLDER),
        (vector(2, 1), vector(1, 1), Order.NEWER),
        (vector(9), vector(0, 1), Order.CONCURRENT),
        (vector(2, 1), vector(1, 2), Order.CONCURRENT),
    ],
)
def test_order(first, second, order):
    assert compare(first, second) is order


@given(vectors, vectors)
def test_order_follows_the_counters(first, second):
    def has_seen(one, other):
        return all(dict(one).get(replica, 0) >= counter for replica, counter in other)

    expected = {
        (True, True): Order.EQUAL,
        (True, False): Order.NEWER,
        (False, True): Order.OLDER,
        (False, False): Order.CONCURRENT,
    }
    assert compare(first, second) is expected[has_seen(first, second), has_seen(second, first)]


@given(vectors, vectors, vectors)
def test_joins_agree_in_any_order(first, second, third):
    assert join(first, first) == first
    assert join(first, second) == join(second, first)
    assert join(join(first, second), third) == join(first, join(second, third))


@given(vectors, st.integers(0, 4), st.integers(-5, 5))
def test_an_edit_is_newer_whatever_the_clock_says(before, replica, clock):
    after = bump(before, replica, clock)
    assert compare(after, before) is Order.NEWER
    assert is_well_formed(after)


def test_a_restored_counter_catches_up_with_the_clock():
    assert bump(vector(5, 7), A, clock=1000) == vector(1000, 7)
    assert bump(vector(5, 7), B, clock=3) == vector(5, 8)


@pytest.mark.parametrize("replica", [A, MAX_NUMBER])
def test_a_counter_at_its_limit_can_still_be_outranked(replica):
    spent = ((replica, MAX_NUMBER),)
    after = bump(spent, replica, clock=0)
    assert compare(after, spent) is Order.NEWER
    assert is_well_formed(after)


def test_derived_vectors_are_equal_for_equal_facts_and_otherwise_concurrent():
    assert is_well_formed(derived(b"a", b"bc"))
    assert compare(derived(b"a", b"bc"), derived(b"a", b"bc")) is Order.EQUAL
    assert compare(derived(b"a", b"bc"), derived(b"ab", b"c")) is Order.CONCURRENT


@pytest.mark.parametrize(
    "malformed",
    [(), ((1, 0),), ((-1, 1),), ((2, 1), (1, 1)), ((1, 1), (1, 2)), ((2**63, 1),), ((1, 2**63),)],
    ids=["empty", "zero", "negative id", "unsorted", "id twice", "huge id", "huge counter"],
)
def test_malformed(malformed):
    assert not is_well_formed(malformed)
