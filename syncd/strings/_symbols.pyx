# cython: boundscheck=False, wraparound=False, cdivision=True
"""Strings at log2 |alphabet| bits a symbol."""

from libc.stdint cimport uint8_t

from syncd.strings._bits cimport get_bits, put_bits


def distinct(const uint8_t[::1] data not None):
    cdef uint8_t[::1] seen = bytearray(256)
    cdef Py_ssize_t i
    with nogil:
        for i in range(data.shape[0]):
            seen[data[i]] = 1
    return bytes([i for i in range(256) if seen[i]])


def pack(const uint8_t[::1] data not None, const uint8_t[::1] codes not None, int width):
    if codes.shape[0] != 256 or not 1 <= width <= 8:
        raise ValueError("packing needs 256 codes of 1 to 8 bits")
    cdef size_t i, count = data.shape[0]
    packed = bytearray((count * width + 7) // 8)
    cdef uint8_t[::1] view = packed
    with nogil:
        for i in range(count):
            put_bits(&view[0], i * width, width, codes[data[i]] & ((1 << width) - 1))
    return bytes(packed)


def unpack(const uint8_t[::1] packed not None, const uint8_t[::1] symbols not None, int width, Py_ssize_t count):
    if symbols.shape[0] != 256 or not 1 <= width <= 8 or not 0 <= count <= packed.shape[0] * 8 // width:
        raise ValueError("unpacking needs 256 symbols, and enough codes of 1 to 8 bits")
    data = bytearray(count)
    cdef uint8_t[::1] view = data
    cdef Py_ssize_t i
    with nogil:
        for i in range(count):
            view[i] = symbols[get_bits(&packed[0], i * width, width)]
    return bytes(data)
