# cython: boundscheck=False, wraparound=False, cdivision=True
"""Content-defined chunking by gear hash, which depends on the last 64 bytes only."""

cimport cython
from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcmp

from syncd.strings._mix cimport draw

cdef enum:
    WINDOW = 64
    STRIDE = 16

cdef uint8_t ZEROS[STRIDE]
cdef uint64_t GEAR[256]
for _byte in range(256):
    GEAR[_byte] = draw(0, _byte)


cdef inline size_t seek(
    const uint8_t *data, size_t at, size_t stop, uint64_t *state, uint64_t limit
) noexcept nogil:
    """The index of the first byte that takes the hash below `limit`, or `stop`."""
    cdef uint64_t value = state[0]
    cdef size_t i
    while at + STRIDE <= stop:
        for i in range(<size_t>STRIDE):
            value = (value << 1) + GEAR[data[at + i]]
            if value < limit:
                return at + i
        at += STRIDE
        # A run of zeros holds the hash still, so it cannot have a cut from here on.
        while value == -GEAR[0] and at + STRIDE <= stop and memcmp(data + at, ZEROS, STRIDE) == 0:
            at += STRIDE
    while at < stop:
        value = (value << 1) + GEAR[data[at]]
        if value < limit:
            return at
        at += 1
    state[0] = value
    return stop


@cython.final
cdef class Cutter:
    cdef uint64_t value, limit, minimum, length

    def __init__(self, int average_log):
        if not 8 <= average_log <= 48:
            raise ValueError("the average chunk has 2^8 to 2^48 bytes")
        # The minimum is three quarters of the average and is skipped unread, which makes a scan fast.
        self.minimum = 3ULL << (average_log - 2)
        self.limit = 1ULL << (66 - average_log)

    def cuts(self, const uint8_t[::1] data):
        cdef size_t size = data.shape[0], count
        if size == 0 or self.minimum == 0:
            return []
        cdef size_t *ends = <size_t *>malloc((size // self.minimum + 1) * sizeof(size_t))
        if ends == NULL:
            raise MemoryError
        try:
            with nogil:
                count = self.cut(&data[0], size, ends)
            return [ends[i] for i in range(count)]
        finally:
            free(ends)

    cdef size_t cut(self, const uint8_t *data, size_t size, size_t *ends) noexcept nogil:
        cdef size_t at = 0, count = 0, step
        cdef uint64_t value = self.value, length = self.length
        while at < size:
            if length < self.minimum - WINDOW:
                step = min(self.minimum - WINDOW - length, size - at)
                at += step
                length += step
            while length < self.minimum - 1 and at < size:
                value = (value << 1) + GEAR[data[at]]
                at += 1
                length += 1
            at = seek(data, at, size, &value, self.limit)
            if at < size:
                at += 1
                ends[count] = at
                count += 1
                length = 0
        self.value, self.length = value, length
        return count
