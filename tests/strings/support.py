"""Inputs and settings that the tests of syncd.strings share."""

import random

from hypothesis import settings

LETTERS = b"abcdefghijklmnopqrstuvwxyz"


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


def split(packed, width):
    return [packed[at : at + width] for at in range(0, len(packed), width)]


def random_string(rng, length, alphabet):
    return bytes(rng.choices(alphabet, k=length))


def thue_morse(length, letters=b"ab"):
    return bytes(letters[index.bit_count() % 2] for index in range(length))


def edited(rng, data, edits, alphabet):
    """`data` after random insertions, deletions and substitutions."""
    result = bytearray(data)
    for _ in range(edits):
        at, (removed, added) = rng.randint(0, len(result)), rng.choice([(0, 1), (1, 0), (1, 1)])
        result[at : at + removed] = random_string(rng, added, alphabet)
    return bytes(result)


def related(seed, length, edits, alphabet=LETTERS):
    rng = random.Random(seed)
    x = random_string(rng, length, alphabet)
    return x, edited(rng, x, edits, alphabet)


def pair_of_kind(kind, rng, alphabet):
    length = rng.randrange(1, rng.choice([8, 100, 3000]))
    x = random_string(rng, length, alphabet)
    if kind == "empty":
        return b"", b""
    if kind == "equal":
        return x, x
    if kind == "one-sided":
        return rng.sample([b"", x[:200]], 2)
    if kind == "unrelated":
        return x[:100], random_string(rng, rng.randrange(100), alphabet[::-1][:50])
    if kind == "moved":
        cut = rng.randrange(min(length, 40))
        return x, x[cut:] + x[:cut]
    if kind == "periodic":
        x = (x[: rng.randint(1, 7)] * length)[:length]
    if kind == "thue-morse":
        x = thue_morse(length, bytes([alphabet[0], alphabet[-1]]))
    return x, edited(rng, x, rng.randrange(25), alphabet)


KINDS = ["empty", "equal", "one-sided", "unrelated", "moved", "periodic", "thue-morse", "random"]
ALPHABETS = [b"\0", b"\0\xff", b"ACGT", LETTERS, bytes(range(256))]
