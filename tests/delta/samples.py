"""Seeded inputs of the kinds that transfers meet."""

import random
from functools import cache

from hypothesis import strategies as st


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


@cache
def prose(size, seed=0):
    """Words from one vocabulary, whatever the seed."""
    words = [noise(2 + number % 4, number).hex().encode() for number in range(1500)]
    return b" ".join(random.Random(seed).choices(words, k=size // 7 + 9))[:size]


def log_lines(size, seed=0):
    rng = random.Random(seed)
    line = b"2031-04-%02d level=info service=storage message='request was served' status=200 bytes=%d\n"
    return b"".join(line % (rng.randrange(28), rng.randrange(9999)) for _ in range(size // 80))[:size]


def tandem(size, period=171):
    return (noise(period, period) * (size // period + 1))[:size]


def bases(size, seed=0):
    return noise(size, seed).translate(b"ACGT" * 64)


def in_lines(sequence, width=70, line_break=b"\n"):
    """One FASTA record."""
    lines = [sequence[at : at + width] for at in range(0, len(sequence), width)]
    return line_break.join([b">a strain", *lines, b""])


def thue_morse(size):
    word = b"a"
    while len(word) < size:
        word += word.translate(bytes.maketrans(b"ab", b"ba"))
    return word[:size]


def edited(data, edits, seed=0):
    """Insertions, deletions and replacements of up to three bytes."""
    rng, parts, at = random.Random(seed), [], 0
    for place in sorted(rng.sample(range(len(data)), edits)):
        removed, added = rng.choice([(0, 1), (0, 3), (1, 0), (3, 0), (2, 2)])
        parts += data[at:place], rng.randbytes(added)
        at = max(at, place + removed)
    return b"".join(parts) + data[at:]


@st.composite
def versions(draw, most):
    """An old version made of stretches of every kind, and a new one made by cutting and pasting it."""
    sizes = st.integers(0, most // 4) | st.sampled_from([1, 64, 4096, most // 4])
    stretches = st.one_of(
        st.builds(noise, sizes, st.integers(0, 2)),
        st.builds(tandem, sizes, st.sampled_from([1, 2, 171, 5000, 30000])),
        st.builds(thue_morse, sizes),
        st.builds(bytes, sizes),
        sizes.map(lambda size: prose(most // 4)[:size]),
    )
    old = new = b"".join(draw(st.lists(stretches, min_size=1, max_size=4)))
    for _ in range(draw(st.integers(0, 5))):
        at, source = (draw(st.integers(0, len(new))) for _ in range(2))
        pasted = draw(st.binary(max_size=5) | stretches | sizes.map(lambda n, s=source: old[s : s + n]))
        new = new[:at] + pasted + new[at + draw(st.integers(0, 3) | sizes) :]
    return old, edited(new, min(len(new), draw(st.sampled_from([0, 0, 3, 200]))))
