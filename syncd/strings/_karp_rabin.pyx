# cython: boundscheck=False, wraparound=False, cdivision=True
"""Karp-Rabin hashes of any substring in constant time, and the paper's chunking on top of them."""

cimport cython
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from array import array

from syncd.strings._mersenne cimport MODULUS, add, mul
from syncd.strings._mix cimport draw, mix


@cython.final
cdef class KarpRabin:
    def __cinit__(self, const uint8_t[::1] data not None, seed):
        cdef uint64_t base = 2 + draw(seed % 2**64, 0) % (MODULUS - 3), stride
        cdef size_t i, length = data.shape[0]
        if length >= 1 << 30:
            raise ValueError("a string must be shorter than 2^30 bytes")
        self.length = length
        self.prefixes = <uint64_t *>PyMem_RawMalloc((length + 1) * sizeof(uint64_t))
        self.large_powers = <uint64_t *>PyMem_RawMalloc((length // 1024 + 1) * sizeof(uint64_t))
        if not self.prefixes or not self.large_powers:
            raise MemoryError()
        with nogil:
            self.prefixes[0], self.small_powers[0], self.large_powers[0] = 0, 1, 1
            for i in range(length):
                # Plus one, or leading zero bytes would not change the hash.
                self.prefixes[i + 1] = add(mul(self.prefixes[i], base), data[i] + 1)
            for i in range(1023):
                self.small_powers[i + 1] = mul(self.small_powers[i], base)
            stride = mul(self.small_powers[1023], base)
            for i in range(length // 1024):
                self.large_powers[i + 1] = mul(self.large_powers[i], stride)

    def __dealloc__(self):
        PyMem_RawFree(self.prefixes)
        PyMem_RawFree(self.large_powers)

    def hash(self, Py_ssize_t start, Py_ssize_t stop):
        if not 0 <= start <= stop <= self.length:
            raise ValueError(f"{start}:{stop} is not within a string of {self.length} bytes")
        return substring(self, start, stop - start)


def chunk(KarpRabin hashes not None, Py_ssize_t window, int cut_bits, int checksum_bytes):
    if window < 1 or not 0 <= cut_bits < 64 or not 1 <= checksum_bytes <= 8:
        raise ValueError("chunking needs a window, 0 to 63 cut bits and 1 to 8 bytes of checksum")
    cdef size_t most = hashes.length // window + 1, length = hashes.length
    ends, checksums = array("I", [0]) * most, bytearray(most * checksum_bytes)
    cdef uint32_t[::1] end_view = ends
    cdef uint8_t[::1] checksum_view = checksums
    cdef uint64_t checksum, mask = (<uint64_t>1 << cut_bits) - 1
    cdef size_t start = 0, end, count = 0
    cdef int i
    with nogil:
        while start < length:
            end = min(start + window, length)
            while end < length and mix(substring(hashes, end - window, window)) & mask:
                end += 1
            checksum = max(mix(substring(hashes, start, end - start)) >> (64 - 8 * checksum_bytes), <uint64_t>2)
            for i in range(checksum_bytes):
                checksum_view[count * checksum_bytes + i] = <uint8_t>(checksum >> (8 * i))
            end_view[count] = end
            start, count = end, count + 1
    return ends[:count], bytes(checksums[: count * checksum_bytes])
