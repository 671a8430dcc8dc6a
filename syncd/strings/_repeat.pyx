# cython: boundscheck=False, wraparound=False
"""The longest repeat, from a suffix array. pydivsufsort's own LCP routine holds the GIL for seconds."""

from libc.stdint cimport int32_t, uint8_t

from array import array


def longest(const uint8_t[::1] data not None, const int32_t[::1] suffixes not None):
    cdef Py_ssize_t length = data.shape[0], i, other = length, common = 0, best = 0
    if suffixes.shape[0] != length or length >= 1 << 30:
        raise ValueError("a string needs fewer than 2^30 bytes, and one suffix for each")
    cdef int32_t[::1] preceding = array("i", [length]) * length
    with nogil:
        for i in range(length):
            if not 0 <= suffixes[i] < length:
                raise ValueError("a suffix needs to start within the string")
            preceding[suffixes[i]] = other
            other = suffixes[i]
        # In text order, what a suffix shares with the one sorted before it shrinks by one byte at most.
        for i in range(length):
            other = preceding[i]
            while max(i, other) + common < length and data[i + common] == data[other + common]:
                common += 1
            best = max(best, common)
            common = max(common - 1, 0)
    return best
