"""The receiver, against messages built by hand as docs/protocol-delta.md describes them."""

from itertools import pairwise

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from syncd.delta.compression import zstd
from tests.delta.harness import message, parties, play
from tests.delta.samples import noise
from tests.delta.twins import draw, mix, slow_cuts, slow_digest, slow_polynomial, slow_short_hash

SEED = 1


def round_seed(number):
    return xxh3_64_intdigest(bytes([number]), SEED)


def check(digests):
    return xxh3_64_digest(b"".join(digests))[:2]


def first_cells(keys):
    cells = [0] * 18
    for key in (int.from_bytes(key, "little") for key in keys):
        digest, index = mix(mix(key ^ draw(round_seed(0), 0))), 0
        while index < len(cells):
            cells[index] ^= key | max(mix(digest) >> 48, 1) << 32
            index = (((2 * index + 3) << 32) // (1 + max(divmod(draw(digest, index), 2**32))) - 1) // 2
    return b"".join(cell.to_bytes(6, "little") for cell in cells)


def test_a_sketch_a_run_and_a_slide():
    old = noise(270_000)
    bounds = [0, *slow_cuts(old, 12), len(old)]
    sums = [xxh3_64_digest(xxh3_64_digest(old[a:b]), round_seed(0)) for a, b in pairwise(bounds)]
    keys = [xxh3_64_digest(a + b)[:4] for a, b in pairwise([bytes(8), *sums, bytes(8)])]
    tallies = bytes(sum(key[0] % 64 == at for key in keys) for at in range(64))
    run = message(0, bounds[-4], sums[0][:3], xxh3_64_digest(b"".join(sums[:-3]))[:3])
    edges = [bounds[-4] + 4096 * at for at in range((len(old) - bounds[-4] + 2048) // 4096)]
    base = xxh3_64_intdigest(b"base", round_seed(0))
    digests = [slow_polynomial(old[a:b], base).to_bytes(8, "little") for a, b in pairwise([*edges, len(old)])]
    receiver, _, (sink,) = parties([(old, old)], seed=SEED)

    said = play(receiver, [message(0, 2, 1, run, 4, 12, *(digest[:3] for digest in digests)), message(0, 0)])

    assert said == [
        message(1, 1, 0, 4 * len(old) + 3, 0, len(sums), tallies, first_cells(keys)),
        message(0, 0, bytes([2 ** len(digests) - 1]), check(digests)),
    ]
    assert sink.data == old


def test_refining_and_a_piece_with_context():
    old = noise(200)
    new = old[:70] + old[40:60] + old[90:]
    blocks = [new[a:b] for a, b in pairwise([0, 32, 64, 96, 128, 160, 200])]
    width = ((200).bit_length() + 11) // 2
    hashes = sum(
        slow_short_hash(block, width, round_seed(1)) << width * at for at, block in enumerate(blocks)
    )
    prefix = zstd.ZstdDict(new[32:64] + new[96:128], is_raw=True).as_prefix
    frame = zstd.ZstdCompressor(zstd_dict=prefix).compress(new[64:96], zstd.ZstdCompressor.FLUSH_BLOCK)
    receiver, _, (sink,) = parties([(old, new)], seed=SEED)

    probe = message(0, 6, 5, b"\xf0", hashes.to_bytes((6 * width + 7) // 8, "little"))
    said = play(receiver, [probe, message(0, 0), message(2 + 2, 32, 0, frame)])

    found = [slow_digest(block, round_seed(1)) for block in blocks if block in old]
    assert said == [message(1, 1, 0, 4 * 200 + 2, 0), message(0, bytes([0b110111]), check(found))]
    assert len(frame) < 32 + 9
    assert sink.data == new
