cimport cython
from libc.stdint cimport uint64_t

from syncd.strings._mersenne cimport mul, sub


@cython.final
cdef class KarpRabin:
    cdef readonly Py_ssize_t length
    cdef uint64_t *prefixes
    # base^i is small_powers[i % 1024] * large_powers[i // 1024], which halves the memory.
    cdef uint64_t small_powers[1024]
    cdef uint64_t *large_powers


cdef inline uint64_t substring(KarpRabin hashes, size_t start, size_t size) noexcept nogil:
    cdef uint64_t power = hashes.small_powers[size % 1024]
    if size >= 1024:
        power = mul(power, hashes.large_powers[size // 1024])
    return sub(hashes.prefixes[start + size], mul(hashes.prefixes[start], power))
