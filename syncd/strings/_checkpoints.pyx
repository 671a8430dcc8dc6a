# cython: boundscheck=False, wraparound=False, cdivision=True
"""Karp-Rabin hashes modulo 2^61 - 1 of long ranges, a piece at a time."""

cimport cython
from libc.stdint cimport uint8_t, uint64_t

from syncd.strings._mersenne cimport MODULUS, add, mul, pow, sub


@cython.final
cdef class Polynomial:
    cdef uint64_t base, eighth_power
    cdef uint64_t terms[8][256]  # each byte in each of eight places: one product serves eight bytes

    def __init__(self, uint64_t base):
        cdef uint64_t power = 1
        cdef int place, byte
        self.base = base % MODULUS
        for place in range(7, -1, -1):
            for byte in range(256):
                self.terms[place][byte] = mul(byte, power)
            power = mul(power, self.base)
        self.eighth_power = power

    def extend(self, uint64_t value, const uint8_t[::1] data):
        cdef size_t at = 0, size = data.shape[0], place
        cdef uint64_t total
        value %= MODULUS
        with nogil:
            while at + 8 <= size:
                total = 0
                for place in range(8):
                    total += self.terms[place][data[at + place]]
                value = add(mul(value, self.eighth_power), add(total & MODULUS, total >> 61))
                at += 8
            while at < size:
                value = add(mul(value, self.base), data[at])
                at += 1
        return value

    def join(self, uint64_t left, uint64_t right, uint64_t right_length):
        return add(mul(left % MODULUS, pow(self.base, right_length)), right % MODULUS)

    def nearest(self, uint64_t value, uint64_t length, bytes leaving not None, bytes entering not None,
                uint64_t wanted, uint64_t mask, Py_ssize_t centre):
        if len(leaving) != len(entering):
            raise ValueError("as many bytes must enter the window as leave it")
        cdef const uint8_t *old = leaving
        cdef const uint8_t *new = entering
        cdef Py_ssize_t steps = len(leaving), step, best = -1
        cdef uint64_t weight = pow(self.base, length), best_value = 0
        value %= MODULUS
        centre = max(0, min(centre, steps))
        with nogil:
            for step in range(steps + 1):
                if best >= 0 and step - centre >= max(best - centre, centre - best):
                    break
                if value & mask == wanted:
                    best, best_value = step, value
                if step < steps:
                    value = add(mul(value, self.base), sub(new[step], mul(old[step], weight)))
        return None if best < 0 else (best, best_value)
