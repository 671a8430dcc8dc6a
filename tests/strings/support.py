"""Inputs and settings that the tests of syncd.strings share."""

from hypothesis import settings


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


def split(packed, width):
    return [packed[at : at + width] for at in range(0, len(packed), width)]
