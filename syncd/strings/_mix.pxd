"""SplitMix64: turns a number into 64 bits that look random."""

from libc.stdint cimport uint64_t


cdef inline uint64_t mix(uint64_t value) noexcept nogil:
    value = (value ^ (value >> 30)) * 0xBF58476D1CE4E5B9ULL
    value = (value ^ (value >> 27)) * 0x94D049BB133111EBULL
    return value ^ (value >> 31)


cdef inline uint64_t draw(uint64_t seed, uint64_t index) noexcept nogil:
    """Number `index` of the random sequence that `seed` names."""
    return mix(seed + (index + 1) * 0x9E3779B97F4A7C15ULL)
