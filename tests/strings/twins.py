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


def karp_rabin(data, seed):
    modulus = 2**61 - 1
    base, value = 2 + draw(seed & MASK, 0) % (modulus - 3), 0
    for byte in data:
        value = (value * base + byte + 1) % modulus
    return value


def chunks(data, seed, window, cut_bits):
    start = 0
    for end in range(1, len(data) + 1):
        long_enough = end - start >= window
        if end == len(data) or (
            long_enough and mix(karp_rabin(data[end - window : end], seed)) % 2**cut_bits == 0
        ):
            yield data[start:end]
            start = end


def longest_repeat(data):
    sizes = range(1, len(data))
    return max(
        (size for size in sizes for at in range(len(data) - size) if data[at : at + size] in data[at + 1 :]),
        default=0,
    )


def pack(codes, width):
    value = sum(code << width * index for index, code in enumerate(codes))
    return value.to_bytes((len(codes) * width + 7) // 8, "little")


def waves(x, y):
    """Each wave up to the distance, read off the whole matrix: the last row with at most h edits."""
    matrix = [list(range(len(y) + 1))]
    for i, symbol in enumerate(x):
        row = [i + 1]
        for j, other in enumerate(y):
            row.append(min(row[j] + 1, matrix[i][j + 1] + 1, matrix[i][j] + (symbol != other)))
        matrix.append(row)

    def furthest(edits, d):
        return max(
            (i for i, row in enumerate(matrix) if 0 <= i + d <= len(y) and row[i + d] <= edits), default=-1
        )

    return [[furthest(h, d) for d in range(-h, h + 1)] for h in range(matrix[-1][-1] + 1)]
