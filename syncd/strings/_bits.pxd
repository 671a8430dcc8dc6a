"""Fields of 1 to 64 bits, packed least significant bit first. Callers check the bounds."""

from libc.stdint cimport uint8_t, uint64_t


cdef inline void put_bits(uint8_t *zeroed, size_t at, size_t width, uint64_t value) noexcept nogil:
    cdef size_t done = 8 - at % 8
    zeroed += at // 8
    zeroed[0] |= <uint8_t>(value << (at % 8))
    while done < width:
        zeroed += 1
        zeroed[0] = <uint8_t>(value >> done)
        done += 8


cdef inline uint64_t get_bits(const uint8_t *packed, size_t at, size_t width) noexcept nogil:
    cdef size_t done = 8 - at % 8
    packed += at // 8
    cdef uint64_t value = packed[0] >> (at % 8)
    while done < width:
        packed += 1
        value |= <uint64_t>packed[0] << done
        done += 8
    return value << (64 - width) >> (64 - width)
