"""Arithmetic modulo the prime 2^61 - 1. Operands must be below MODULUS, and results are."""

from libc.stdint cimport uint64_t

cdef extern from *:
    """
    #define SYNCD_MODULUS ((((uint64_t)1) << 61) - 1)

    /* A number below 2 * MODULUS that is congruent to a * b, since 2^61 is congruent to 1. */
    static inline uint64_t syncd_folded_product(uint64_t a, uint64_t b) {
    #ifdef __SIZEOF_INT128__
        __uint128_t product = (__uint128_t)a * b;
        return ((uint64_t)product & SYNCD_MODULUS) + (uint64_t)(product >> 61);
    #else
        uint64_t a1 = a >> 31, a0 = a & 0x7fffffff, b1 = b >> 31, b0 = b & 0x7fffffff;
        uint64_t middle = a1 * b0 + a0 * b1;
        uint64_t sum = 2 * a1 * b1 + (middle >> 30) + ((middle & 0x3fffffff) << 31) + a0 * b0;
        return (sum & SYNCD_MODULUS) + (sum >> 61);
    #endif
    }
    """
    const uint64_t MODULUS "SYNCD_MODULUS"
    uint64_t _folded_product "syncd_folded_product"(uint64_t a, uint64_t b) noexcept nogil


cdef inline uint64_t add(uint64_t a, uint64_t b) noexcept nogil:
    cdef uint64_t total = a + b
    return total - MODULUS if total >= MODULUS else total


cdef inline uint64_t sub(uint64_t a, uint64_t b) noexcept nogil:
    return a - b if a >= b else a + MODULUS - b


cdef inline uint64_t mul(uint64_t a, uint64_t b) noexcept nogil:
    return add(_folded_product(a, b), 0)


cdef inline uint64_t pow(uint64_t base, uint64_t exponent) noexcept nogil:
    cdef uint64_t result = 1
    while exponent:
        if exponent & 1:
            result = mul(result, base)
        base = mul(base, base)
        exponent >>= 1
    return result
