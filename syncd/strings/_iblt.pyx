# cython: boundscheck=False, wraparound=False, cdivision=True
"""Coding and peeling of IBLT cells. iblt.py owns every buffer and explains the scheme."""

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from syncd.strings._mix cimport draw, mix

cdef enum:
    NOWHERE = 1 << 30  # past the last cell of any table
    WIDEST_CELL = 24
    QUEUED = 1
    SPENT = 2
    OCCUPIED = 4

MAX_CELLS = NOWHERE


cdef struct Item:
    uint64_t digest
    uint8_t cell[WIDEST_CELL]


cdef inline uint64_t little_endian(const uint8_t *data, size_t size) noexcept nogil:
    cdef uint64_t value = 0
    cdef size_t i
    for i in range(size):
        value |= <uint64_t>data[i] << (8 * i)
    return value


cdef inline void xor_into(uint8_t *target, const uint8_t *source, size_t size) noexcept nogil:
    cdef uint32_t left = 0, right = 0
    cdef size_t i = 0
    while i + 4 <= size:
        memcpy(&left, target + i, 4)
        memcpy(&right, source + i, 4)
        left ^= right
        memcpy(target + i, &left, 4)
        i += 4
    while i < size:
        target[i] ^= source[i]
        i += 1


cdef inline bint is_zero(const uint8_t *data, size_t size) noexcept nogil:
    cdef size_t i
    for i in range(size):
        if data[i]:
            return False
    return True


@cython.final
cdef class Code:
    """Which cells a key lands in: one in each of `rows` rows of `columns` cells, or rateless if rows is 0."""

    cdef size_t key_bytes, check_bytes, cell_bytes
    cdef uint64_t salt, rows, columns

    def __cinit__(self, size_t key_bytes, size_t check_bytes, uint64_t seed, uint32_t rows, uint32_t columns):
        if not (1 <= key_bytes <= 16 and 1 <= check_bytes <= 8):
            raise ValueError("a cell has 1 to 16 bytes of key and 1 to 8 of checksum")
        if rows and not 0 < <uint64_t>rows * columns <= NOWHERE:
            raise ValueError("a table has 1 to 2^30 cells")
        self.key_bytes, self.check_bytes, self.cell_bytes = key_bytes, check_bytes, key_bytes + check_bytes
        self.salt, self.rows, self.columns = draw(seed, 0), rows, columns

    cdef inline void load(self, Item *item, const uint8_t *key) noexcept nogil:
        cdef size_t i, head = min(self.key_bytes, <size_t>8)
        cdef uint64_t digest = mix(little_endian(key, head) ^ self.salt)
        item.digest = mix(digest + little_endian(key + head, self.key_bytes - head))
        # Never 0, or a cell that held only the all-zero key could look empty.
        cdef uint64_t check = max(mix(item.digest) >> (64 - 8 * self.check_bytes), <uint64_t>1)
        memcpy(item.cell, key, self.key_bytes)
        for i in range(self.check_bytes):
            item.cell[self.key_bytes + i] = <uint8_t>(check >> (8 * i))

    cdef inline uint64_t in_row(self, uint64_t digest, uint64_t row) noexcept nogil:
        return row * self.columns + draw(digest, row) % self.columns if row < self.rows else NOWHERE

    cdef inline uint64_t first(self, uint64_t digest) noexcept nogil:
        return self.in_row(digest, 0) if self.rows else 0

    cdef inline uint64_t after(self, uint64_t digest, uint64_t index) noexcept nogil:
        if self.rows:
            return self.in_row(digest, index // self.columns + 1)
        # The gap to the next cell needs the square root of a uniform number. The larger of two uniform
        # numbers has that distribution, and keeps floating point out of the wire format.
        cdef uint64_t bits = draw(digest, index)
        cdef uint64_t root = max(bits >> 32, bits & 0xFFFFFFFFULL) + 1
        return min((((2 * index + 3) << 32) // root - 1) // 2, <uint64_t>NOWHERE)

    cdef inline uint64_t spread(self, Item *item, uint64_t index, uint8_t *cells, size_t count) noexcept nogil:
        """XOR an item into its cells from `index` on. Returns its first cell past the table."""
        while index < count:
            xor_into(cells + index * self.cell_bytes, item.cell, self.cell_bytes)
            index = self.after(item.digest, index)
        return index

    cdef inline bint is_pure(self, Item *item, const uint8_t *cell, uint64_t index) noexcept nogil:
        self.load(item, cell)
        if memcmp(item.cell, cell, self.cell_bytes):
            return False
        cdef uint64_t visited = self.first(item.digest)
        while visited < index:
            visited = self.after(item.digest, visited)
        return visited == index

    cdef size_t count_cells(self, size_t size):
        return min(size // self.cell_bytes, <size_t>NOWHERE)

    def toggle(self, uint8_t[::1] cells, const uint8_t[::1] keys):
        cdef size_t i, count = self.count_cells(cells.shape[0])
        cdef Item item
        with nogil:
            for i in range(keys.shape[0] // self.key_bytes):
                self.load(&item, &keys[i * self.key_bytes])
                self.spread(&item, self.first(item.digest), &cells[0], count)

    def extend(self, uint8_t[::1] cells, const uint8_t[::1] keys, uint32_t[::1] cursors):
        cdef size_t i, count = self.count_cells(cells.shape[0]), total = keys.shape[0] // self.key_bytes
        cdef Item item
        if <size_t>cursors.shape[0] < total:
            raise ValueError("each key needs a cursor")
        with nogil:
            for i in range(total):
                if cursors[i] < count:
                    self.load(&item, &keys[i * self.key_bytes])
                    cursors[i] = self.spread(&item, cursors[i], &cells[0], count)

    def absorb(self, uint8_t[::1] cells, const uint8_t[::1] theirs, const uint8_t[::1] ours):
        cdef size_t i, at, equal = 0
        if theirs.shape[0] != ours.shape[0] or ours.shape[0] > cells.shape[0]:
            raise ValueError("the runs of cells differ in length")
        with nogil:
            for i in range(ours.shape[0] // self.cell_bytes):
                at = i * self.cell_bytes
                equal += memcmp(&theirs[at], &ours[at], self.cell_bytes) == 0
            xor_into(&cells[0], &theirs[0], theirs.shape[0])
            xor_into(&cells[0], &ours[0], ours.shape[0])
        return equal

    def peel(self, uint8_t[::1] cells, uint8_t[::1] flags, size_t start, size_t stop, scratch):
        cdef uint32_t[::1] queue = scratch[0], cursors = scratch[1]
        cdef uint8_t[::1] keys = scratch[2]
        cdef size_t count = self.count_cells(cells.shape[0])
        cdef size_t room = min(<size_t>cursors.shape[0], keys.shape[0] // self.key_bytes)
        if not start <= stop <= min(count, <size_t>flags.shape[0], <size_t>queue.shape[0]):
            raise ValueError("the cells to peel are outside the table")
        cdef size_t head = 0, tail = 0, found = 0, index
        cdef Py_ssize_t occupied = 0
        cdef uint8_t *cell
        cdef Item item
        with nogil:
            # Late cells first: they hold the fewest keys, so they are the least likely to lie.
            for tail in range(stop - start):
                queue[tail] = stop - 1 - tail
                flags[stop - 1 - tail] |= QUEUED
            tail = stop - start
            while head < tail:
                index = queue[head % stop]
                head += 1
                cell = &cells[index * self.cell_bytes]
                occupied -= (flags[index] & OCCUPIED) != 0
                flags[index] &= SPENT
                if is_zero(cell, self.cell_bytes):
                    continue
                occupied += 1
                flags[index] |= OCCUPIED
                if flags[index] & SPENT or found == room or not self.is_pure(&item, cell, index):
                    continue
                flags[index] |= SPENT
                index = self.first(item.digest)
                while index < stop:
                    xor_into(&cells[index * self.cell_bytes], item.cell, self.cell_bytes)
                    if not flags[index] & QUEUED:
                        flags[index] |= QUEUED
                        queue[tail % stop] = index
                        tail += 1
                    index = self.after(item.digest, index)
                memcpy(&keys[found * self.key_bytes], item.cell, self.key_bytes)
                cursors[found] = self.spread(&item, index, &cells[0], count)
                found += 1
        return found, occupied
