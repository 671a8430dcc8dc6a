"""Slow, obvious versions of the compiled loops."""

WORD, PRIME = 2**64, 2**61 - 1


def mix(value):
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        value = (value ^ value >> shift) * factor % WORD
    return value ^ value >> 31


def draw(seed, index):
    return mix((seed + (index + 1) * 0x9E3779B97F4A7C15) % WORD)


GEAR = [draw(0, byte) for byte in range(256)]


def slow_cuts(data, log):
    cuts, value = [0], 0
    for end, byte in enumerate(data, 1):
        value = (2 * value + GEAR[byte]) % WORD
        if end - cuts[-1] >= 3 << log - 2 and value < 1 << 66 - log:
            cuts.append(end)
    return cuts[1:]


def slow_short_hash(block, bits, seed):
    base, value = draw(seed, 0) & ~7 | 5, 0
    for byte in block:
        value = (value + byte) * base % WORD
    return value >> 64 - bits


def slow_digest(block, seed):
    value = draw(seed, 1)
    for at in range(0, len(block) + 1, 8):
        value = mix(value ^ int.from_bytes(block[at : at + 8], "little"))
    return value.to_bytes(8, "little")


def slow_polynomial(data, base):
    value = 0
    for byte in data:
        value = (value * base + byte) % PRIME
    return value
