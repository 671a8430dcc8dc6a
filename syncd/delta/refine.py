"""Looking for short blocks at any offset of the basis.

A short hash has only about half the bits that a search of every offset needs. So a block counts as found
either together with its neighbour, or in the one place where it continues a match.
"""

from collections.abc import Iterator

from syncd.delta.layout import Layout, Span
from syncd.delta.probes import Blocks, Order
from syncd.delta.reading import STEP, Reader
from syncd.strings._blocks import Finder, Hasher


def describe(blocks: Blocks, new: Reader) -> tuple[bytes, bytes]:
    """The blocks' short hashes and their digests."""
    hasher = Hasher(blocks.spans, blocks.size, blocks.bits, blocks.seed)
    while wanted := hasher.wanted(STEP):
        hasher.feed(*new.view(*wanted))
    return hasher.short_hashes(), hasher.digests()


def search(blocks: Blocks, hashes: bytes, layout: Layout, basis: Reader) -> tuple[bytes, bytes, bytes]:
    """The blocks' marks, shifts and digests."""
    finder = Finder(blocks.spans, blocks.size, blocks.bits, blocks.seed, hashes)
    if blocks.probe.order != Order.SURVEY:
        _continue_matches(finder, blocks, layout, basis)
    if finder.index_pairs():
        for start, stop in _search_space(blocks, layout, basis.size):
            for at in range(start, stop - 2 * blocks.size + 1, STEP):
                end = min(at + STEP + 2 * blocks.size, stop)
                finder.scan(*basis.view(at, end), at, end)
    return finder.marks(), finder.shifts(), finder.digests()


def _continue_matches(finder: Finder, blocks: Blocks, layout: Layout, basis: Reader) -> None:
    size, first = blocks.size, 0
    for start, stop in blocks.spans:
        past = first + (stop - start + size // 2) // size
        left, right = layout.shifts_around(start, basis.size)
        depth = min(stop - start, STEP + size)
        if 0 <= start + left < basis.size:
            data, origin = basis.view(start + left, min(start + left + depth, basis.size))
            finder.follow(data, origin, first, left, True)
        if 0 < stop + right <= basis.size:
            data, origin = basis.view(max(stop + right - depth, 0), stop + right)
            finder.follow(data, origin, past - 1, right, False)
        first = past


def _search_space(blocks: Blocks, layout: Layout, basis_size: int) -> Iterator[Span]:
    if blocks.probe.everywhere:
        yield 0, basis_size
        return
    # After a large deletion, most of what is unused is not worth a pass in every round.
    half = blocks.space // 2 + blocks.size
    for start, stop in layout.unused(basis_size):
        if stop - start > 2 * half:
            yield from ((start, start + half), (stop - half, stop))
        else:
            yield start, stop
