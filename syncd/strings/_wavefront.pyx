# cython: boundscheck=False, wraparound=False, cdivision=True
"""The classic sliding algorithm, for a party that holds both strings.

Entries are taken in order of `bound`: their edits so far plus their distance from the last diagonal. That
skips those that cannot be on a best path, so a long insertion costs linear time and not quadratic.
"""

from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.string cimport memcpy

cdef extern from *:
    """
    #if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    #define syncd_leading_zero_bytes(word) (__builtin_clzll(word) / 8)
    #else
    #define syncd_leading_zero_bytes(word) (__builtin_ctzll(word) / 8)
    #endif
    """
    int leading_zero_bytes "syncd_leading_zero_bytes"(uint64_t word) noexcept nogil

cdef enum:
    BIAS = 2  # rows are stored plus this, so that zeroed memory loses to any real row
    BYTES_PER_STEP = 64


cdef struct Matrix:
    const uint8_t *shorter
    const uint8_t *longer
    Py_ssize_t rows, columns
    uint64_t steps


cdef inline int32_t slide(Matrix *matrix, Py_ssize_t diagonal, Py_ssize_t biased_row) noexcept nogil:
    cdef Py_ssize_t last = min(matrix.rows, matrix.columns - diagonal)
    cdef Py_ssize_t start = min(biased_row - BIAS, last), row = start
    cdef uint64_t left = 0, right = 0
    while left == right and row + 8 <= last:
        memcpy(&left, matrix.shorter + row, 8)
        memcpy(&right, matrix.longer + row + diagonal, 8)
        row += 8
    if left != right:
        row += leading_zero_bytes(left ^ right) - 8
    else:
        while row < last and matrix.shorter[row] == matrix.longer[row + diagonal]:
            row += 1
    matrix.steps += 1 + <size_t>(row - start) // BYTES_PER_STEP
    return row + BIAS


cdef Py_ssize_t search(Matrix *matrix, int32_t *now, int32_t *old, int32_t *older, uint64_t limit) noexcept nogil:
    cdef Py_ssize_t goal = matrix.columns - matrix.rows, bound = goal, reach, d, mirror
    old[0] = BIAS - 1
    while matrix.steps <= limit:
        reach = (bound - goal) // 2
        # Each slide waits for its outer neighbour, so the two flanks are interleaved to overlap the waits.
        for d in range(-reach, goal):
            now[d] = slide(matrix, d, max(now[d - 1], old[d] + 1, older[d + 1] + 1))
            if d < 0:
                mirror = goal - d
                now[mirror] = slide(matrix, mirror, max(older[mirror - 1], old[mirror] + 1, now[mirror + 1] + 1))
            if matrix.steps > limit:
                return -1
        now[goal] = slide(matrix, goal, max(now[goal - 1], old[goal] + 1, now[goal + 1] + 1))
        if now[goal] == matrix.rows + BIAS:
            return bound
        now, old, older = older, now, old
        bound += 1
    return -1


def distance(const uint8_t[::1] x not None, const uint8_t[::1] y not None, uint64_t max_steps):
    if x.shape[0] > y.shape[0]:
        x, y = y, x
    if y.shape[0] >= 1 << 30:
        raise ValueError("a string must be shorter than 2^30 bytes")
    cdef Matrix matrix = Matrix(&x[0], &y[0], x.shape[0], y.shape[0], 0)
    # The bound never passes the longer length, so the reach never passes half of the shorter.
    cdef Py_ssize_t size = matrix.columns + 4, found
    cdef int32_t *memory = <int32_t *>PyMem_RawCalloc(3 * size, sizeof(int32_t))
    if not memory:
        raise MemoryError()
    cdef int32_t *origin = memory + matrix.rows // 2 + 1
    with nogil:
        found = search(&matrix, origin, origin + size, origin + 2 * size, max_steps)
    PyMem_RawFree(memory)
    return None if found < 0 else found
