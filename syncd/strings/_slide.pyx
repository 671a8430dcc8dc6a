# cython: boundscheck=False, wraparound=False, cdivision=True
"""One party's half of a wave of fast sliding. sliding.py explains the scheme."""

cimport cython
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t

from array import array

from syncd.strings._bits cimport get_bits, put_bits
from syncd.strings._karp_rabin cimport KarpRabin, substring
from syncd.strings._mix cimport draw

cdef enum:
    COMPONENT_BITS = 4
    # A lie is followed by mismatches only. After three, about one match in three is a lie.
    SUSPICIOUS_MISSES = 3


cdef struct Search:
    uint32_t slot  # in the wave
    uint32_t start  # in this party's string
    uint32_t low  # a length that seems to match
    uint32_t high  # a length that certainly does not
    uint32_t evidence  # bits that have agreed at `low`
    uint32_t misses  # mismatches since they last did
    uint32_t probe, width  # the next comparison: a length, and bits of its hash


cdef inline uint32_t power_of_two_at_most(uint32_t value) noexcept nogil:
    cdef int shift
    for shift in range(5):
        value |= value >> (1 << shift)
    return value - (value >> 1)


cdef inline bint plan(Search *search, bint noisy, uint32_t hash_bits) noexcept nogil:
    """Choose the next comparison, or return False if the slide is `low` long."""
    cdef uint32_t untried = search.high - search.low - 1
    cdef bint doubted = search.low > 0 and search.evidence < hash_bits
    search.width = COMPONENT_BITS if noisy else hash_bits
    if untried and not (doubted and search.misses >= SUSPICIOUS_MISSES):
        # Doubling until the first mismatch, then halving.
        search.probe = search.low + min(max(search.low, <uint32_t>1), power_of_two_at_most(untried))
        return True
    search.probe = search.low
    if doubted and not untried and search.evidence > COMPONENT_BITS:
        # It is hardly a lie by now, so the remaining components share one message.
        search.width = hash_bits - search.evidence
    return doubted


cdef inline void learn(Search *search, bint matched) noexcept nogil:
    cdef uint32_t earlier
    if matched:
        search.evidence = search.width + (search.evidence if search.probe == search.low else 0)
        search.low, search.misses = search.probe, 0
        return
    search.high = search.probe
    search.misses += 1
    if search.probe == search.low:
        # Backtrack. Each match doubled `low` or set a lower bit of it, so its bits are the path taken.
        earlier = search.low & (search.low - 1)
        search.low = earlier if earlier else search.low // 2
        search.evidence, search.misses = COMPONENT_BITS, 0


@cython.final
cdef class Wave:
    cdef readonly object rows
    cdef readonly size_t pending, pending_bits
    cdef int32_t[::1] row_view
    cdef KarpRabin own
    cdef Search *searches
    cdef bint noisy
    cdef uint32_t hash_bits
    cdef uint64_t salt

    def __cinit__(self, KarpRabin own not None, bint own_is_x, int32_t other_length,
                  const int32_t[::1] previous not None, bint noisy, int hash_bits, uint64_t salt):
        cdef Py_ssize_t before = previous.shape[0], count = before + 2 if before else 1
        if not (count % 2 and count < 1 << 30 and 0 <= other_length < 1 << 30 and 1 <= hash_bits <= 61):
            raise ValueError("a wave needs an odd number of diagonals, a length, and 1 to 61 bits of hash")
        self.own, self.noisy, self.hash_bits, self.salt = own, noisy, hash_bits, salt
        self.rows = array("i", [-1]) * count
        self.row_view = self.rows
        self.searches = <Search *>PyMem_RawCalloc(count, sizeof(Search))
        if not self.searches:
            raise MemoryError()
        cdef Py_ssize_t x_length = own.length if own_is_x else other_length
        cdef Py_ssize_t y_length = other_length if own_is_x else own.length
        cdef Py_ssize_t slot, diagonal, row, last_row
        cdef Search search
        with nogil:
            for slot in range(count):
                diagonal, row = slot - count // 2, -1 if before else 0
                if slot < before and previous[slot] >= 0:
                    row = <Py_ssize_t>previous[slot] + 1
                if 1 <= slot <= before and previous[slot - 1] >= 0:
                    row = max(row, <Py_ssize_t>previous[slot - 1] + 1)
                if slot >= 2:
                    row = max(row, <Py_ssize_t>previous[slot - 2])
                last_row = min(x_length, y_length - diagonal)
                row = min(row, last_row)
                if row < 0 or row + diagonal < 0:
                    continue
                self.row_view[slot] = row
                search = Search(slot, row if own_is_x else row + diagonal, 0, last_row - row + 1, 0, 0, 0, 0)
                self.keep_or_finish(search)

    def __dealloc__(self):
        PyMem_RawFree(self.searches)

    cdef inline void keep_or_finish(self, Search search) noexcept nogil:
        if plan(&search, self.noisy, self.hash_bits):
            self.searches[self.pending] = search
            self.pending += 1
            self.pending_bits += search.width
        else:
            self.row_view[search.slot] += search.low

    cdef inline uint64_t probe_hash(self, Search *search) noexcept nogil:
        return draw(substring(self.own, search.start, search.probe), self.salt) >> (64 - search.width)

    def hashes(self):
        packed = bytearray((self.pending_bits + 7) // 8)
        cdef uint8_t[::1] view = packed
        cdef size_t i, at = 0
        with nogil:
            for i in range(self.pending):
                put_bits(&view[0], at, self.searches[i].width, self.probe_hash(&self.searches[i]))
                at += self.searches[i].width
        return bytes(packed)

    def compare(self, const uint8_t[::1] theirs not None):
        if <size_t>theirs.shape[0] != (self.pending_bits + 7) // 8:
            raise ValueError("each pending slide needs a hash")
        answers = bytearray((self.pending + 7) // 8)
        cdef uint8_t[::1] view = answers
        cdef size_t i, at = 0
        cdef Search *search
        with nogil:
            for i in range(self.pending):
                search = &self.searches[i]
                put_bits(&view[0], i, 1, get_bits(&theirs[0], at, search.width) == self.probe_hash(search))
                at += search.width
        return bytes(answers)

    def advance(self, const uint8_t[::1] answers not None):
        cdef size_t i, count = self.pending
        if <size_t>answers.shape[0] != (count + 7) // 8:
            raise ValueError("each pending slide needs an answer")
        with nogil:
            # A new salt makes the next components independent of these.
            self.pending, self.pending_bits, self.salt = 0, 0, self.salt + 1
            for i in range(count):
                learn(&self.searches[i], get_bits(&answers[0], i, 1))
                self.keep_or_finish(self.searches[i])
