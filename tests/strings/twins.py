"""Slow, obvious versions of the kernels, as oracles."""

MASK = 2**64 - 1


def mix(value):
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 & MASK
    value = (value ^ value >> 27) * 0x94D049BB133111EB & MASK
    return value ^ value >> 31


def draw(seed, index):
    return mix(seed + (index + 1) * 0x9E3779B97F4A7C15 & MASK)


def key_digest(fmt, key):
    head, tail = int.from_bytes(key[:8], "little"), int.from_bytes(key[8:], "little")
    return mix(mix(head ^ draw(fmt.seed & MASK, 0)) + tail & MASK)


def rateless_indices(digest, cells):
    index = 0
    while index < cells:
        yield index
        root = max(divmod(draw(digest, index), 2**32)) + 1
        index = ((2 * index + 3) * 2**32 // root - 1) // 2


def table(fmt, keys, cells, indices):
    sums = [0] * cells
    for key in keys:
        digest = key_digest(fmt, key)
        check = max(mix(digest) >> 64 - 8 * fmt.check_bytes, 1)
        for index in indices(digest):
            sums[index] ^= int.from_bytes(key + check.to_bytes(fmt.check_bytes, "little"), "little")
    return b"".join(cell.to_bytes(fmt.cell_bytes, "little") for cell in sums)


def rateless_table(fmt, keys, cells):
    return table(fmt, keys, cells, lambda digest: rateless_indices(digest, cells))


def fixed_table(fmt, keys, rows, columns):
    def indices(digest):
        return (row * columns + draw(digest, row) % columns for row in range(rows))

    return table(fmt, keys, rows * columns, indices)
