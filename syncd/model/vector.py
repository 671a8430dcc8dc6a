"""Version vectors: which edits a version has seen."""

from enum import Enum, auto
from typing import Annotated, TypeAlias

import msgspec
from xxhash import xxh3_64_intdigest

LONGEST = 120
"""A longer vector is not applied. Decoding allows more than twice that, so that a join can always be sent."""

Vector: TypeAlias = Annotated[tuple[tuple[int, int], ...], msgspec.Meta(max_length=256)]
"""(replica id, counter) pairs, in order of id."""

MAX_NUMBER = 2**63 - 1
"""The largest id or counter."""


class Order(Enum):
    EQUAL = auto()
    OLDER = auto()
    NEWER = auto()
    CONCURRENT = auto()


def compare(first: Vector, second: Vector) -> Order:
    """How `first` stands to `second`."""
    if first == second:
        return Order.EQUAL
    both = join(first, second)
    if both == first:
        return Order.NEWER
    return Order.OLDER if both == second else Order.CONCURRENT


def join(first: Vector, second: Vector) -> Vector:
    """The oldest vector that has seen all that either has."""
    counters = dict(first)
    for replica, counter in second:
        if counter > counters.get(replica, 0):
            counters[replica] = counter
    return tuple(sorted(counters.items()))


def bump(vector: Vector, replica: int, clock: int) -> Vector:
    """`vector` after one more edit by `replica`. The clock keeps a restored index from reusing a counter."""
    counters = dict(vector)
    while counters.get(replica) == MAX_NUMBER:  # Only a faulty peer gets a counter this far.
        replica = (replica + 1) & MAX_NUMBER
    counters[replica] = max(counters.get(replica, 0) + 1, clock)
    return tuple(sorted(counters.items()))


def derived(*facts: object) -> Vector:
    """The vector that every replica gives to a version with these facts, without having to agree on it."""
    return ((xxh3_64_intdigest(msgspec.msgpack.encode(facts)) & MAX_NUMBER, 1),)


def is_well_formed(vector: Vector) -> bool:
    previous = -1
    for replica, counter in vector:
        if not (previous < replica <= MAX_NUMBER and 0 < counter <= MAX_NUMBER):
            return False
        previous = replica
    return bool(vector)
