# cython: boundscheck=False, wraparound=False, cdivision=True
"""Short hashes of the blocks of one file, and the search for those blocks in another.

A block has a *short hash*, which rolls and goes on the wire, and an unrelated 64-bit *digest*, from which the
two sides check their matches. Short hashes are modulo 2^64 for speed. Inputs that defeat that (Thue-Morse
strings) only cause false matches, which the digests catch.
"""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free

from syncd.strings._bits cimport get_bits, put_bits
from syncd.strings._mix cimport draw, mix

cdef enum:
    MOST_BLOCKS = 1 << 24
    FOUND = 49  # "1"
    MISSING = 48  # "0"

cdef int64_t FAR = 1LL << 62
cdef uint64_t SCATTER = 0x9E3779B97F4A7C15ULL


cdef struct Block:
    int64_t start
    uint32_t size
    uint32_t short_hash


cdef struct Slot:
    uint64_t key
    int32_t first  # 1 + the first of the pairs that have this key; 0 if the slot is free, -1 once it is spent


cdef struct Window:
    const uint8_t *data
    int64_t start, stop


cdef void *allocate(size_t count, size_t size) except NULL:
    cdef void *memory = calloc(count + 1, size)
    if memory == NULL:
        raise MemoryError
    return memory


cdef Window window(bytes data, int64_t origin) except *:
    if not 0 <= origin < FAR:
        raise ValueError("an offset is out of range")
    return Window(<const uint8_t *>data, origin, origin + len(data))


cdef inline int64_t blocks_in(int64_t length, int64_t size) noexcept nogil:
    return max(1, (length + size // 2) // size)


cdef inline uint64_t sieve_bits(uint64_t scattered) noexcept nogil:
    return 1ULL << (scattered >> 32 & 63) | 1ULL << (scattered >> 38 & 63)


cdef inline uint64_t word(const uint8_t *data, size_t size) noexcept nogil:
    cdef uint64_t value = 0
    cdef size_t i
    for i in range(size):
        value |= <uint64_t>data[i] << (8 * i)
    return value


cdef Py_ssize_t count_blocks(list spans, int64_t size) except -1:
    cdef int64_t start, stop, count = 0
    if not 0 < size < FAR:
        raise ValueError("a block size is out of range")
    for start, stop in spans:
        if not 0 <= start < stop < FAR:
            raise ValueError("a span is empty or out of range")
        count += blocks_in(stop - start, size)
        if count > MOST_BLOCKS:
            raise ValueError("too many blocks")
    return count


def matched_runs(list spans not None, int64_t size, const uint8_t[::1] marks, const int64_t[::1] shifts):
    cdef Py_ssize_t count = count_blocks(spans, size), index = 0
    cdef int64_t start, stop, blocks, first, past, shift
    cdef bint shifted = shifts is not None
    if marks.shape[0] != count or (shifted and shifts.shape[0] != count):
        raise ValueError("there must be one mark and one shift for each block")
    for start, stop in spans:
        blocks, past = blocks_in(stop - start, size), 0
        if index + blocks > count:
            raise ValueError("the spans changed")
        while past < blocks:
            first, past = past, past + 1
            if marks[index + first] != FOUND:
                continue
            shift = shifts[index + first] if shifted else 0
            while past < blocks and marks[index + past] == FOUND:
                if shifted and shifts[index + past] != shift:
                    break
                past += 1
            yield start + first * size, stop if past == blocks else start + past * size, shift
        index += blocks


cdef class Blocks:
    cdef Block *blocks
    cdef uint8_t *digest_bytes
    cdef Py_ssize_t count
    cdef int64_t size
    cdef int bits
    cdef uint64_t base, salt

    def __cinit__(self, list spans not None, int64_t size, int bits, uint64_t seed, *_):
        cdef int64_t start, stop, blocks, i
        cdef Py_ssize_t index = 0
        if not (1 <= bits <= 32 and size <= 1 << 24):
            raise ValueError("a short hash has 1 to 32 bits, and a block at most 2^24 bytes")
        self.count = count_blocks(spans, size)
        self.size, self.bits, self.base, self.salt = size, bits, draw(seed, 0) & ~7ULL | 5, draw(seed, 1)
        self.blocks = <Block *>allocate(self.count, sizeof(Block))
        self.digest_bytes = <uint8_t *>allocate(self.count, 8)
        for start, stop in spans:
            blocks = blocks_in(stop - start, size)
            for i in range(min(blocks, self.count - index)):
                self.blocks[index].start = start + i * size
                self.blocks[index].size = size if i < blocks - 1 else stop - start - i * size
                index += 1

    def __dealloc__(self):
        free(self.blocks)
        free(self.digest_bytes)

    def digests(self):
        return PyBytes_FromStringAndSize(<char *>self.digest_bytes, 8 * self.count)

    @cython.final
    cdef inline uint64_t rolling_hash(self, const uint8_t *data, size_t size) noexcept nogil:
        cdef uint64_t value = 0, base = self.base, square = base * base, cube = square * base
        cdef size_t i = 0
        while i + 4 <= size:
            value = (value + data[i]) * (square * square) + (
                data[i + 1] * cube + data[i + 2] * square + data[i + 3] * base
            )
            i += 4
        while i < size:
            value = (value + data[i]) * base
            i += 1
        return value

    @cython.final
    cdef inline void keep_digest(self, Py_ssize_t index, const uint8_t *data) noexcept nogil:
        cdef size_t size = self.blocks[index].size, i = 0
        cdef uint64_t value = self.salt
        while i + 8 <= size:
            value = mix(value ^ word(data + i, 8))
            i += 8
        value = mix(value ^ word(data + i, size - i))
        for i in range(8):
            self.digest_bytes[8 * index + i] = <uint8_t>(value >> (8 * i))


@cython.final
cdef class Hasher(Blocks):
    cdef Py_ssize_t hashed

    def wanted(self, int64_t most):
        cdef Py_ssize_t index = self.hashed
        if index == self.count:
            return None
        cdef int64_t start = self.blocks[index].start, stop = start
        while index < self.count and self.blocks[index].start == stop and stop - start < max(most, 1):
            stop += self.blocks[index].size
            index += 1
        return start, stop

    def feed(self, bytes data not None, int64_t origin):
        cdef Window view = window(data, origin)
        cdef Block *block
        cdef const uint8_t *at
        with nogil:
            while self.hashed < self.count:
                block = &self.blocks[self.hashed]
                if block.start < view.start or block.start + block.size > view.stop:
                    break
                at = view.data + (block.start - view.start)
                block.short_hash = self.rolling_hash(at, block.size) >> (64 - self.bits)
                self.keep_digest(self.hashed, at)
                self.hashed += 1

    def short_hashes(self):
        cdef bytearray packed = bytearray((self.count * self.bits + 7) // 8)
        cdef uint8_t *target = packed
        cdef Py_ssize_t index
        for index in range(self.count):
            put_bits(target, index * self.bits, self.bits, self.blocks[index].short_hash)
        return bytes(packed)


@cython.final
cdef class Finder(Blocks):
    cdef uint8_t *mark_bytes
    cdef int64_t *shift_of
    cdef Slot *slots
    cdef int32_t *next_pair
    cdef uint64_t *sieve  # 16 bits a slot: small enough to stay in the cache, which the slots are not
    cdef uint32_t *ring
    cdef uint64_t leaving[256]  # what a byte takes out of the hash when it leaves the window
    cdef int slot_log
    cdef Py_ssize_t keys_left

    def __cinit__(self, spans, size, bits, seed, bytes short_hashes not None):
        cdef const uint8_t *packed = short_hashes
        cdef Py_ssize_t index
        if len(short_hashes) != (self.count * self.bits + 7) // 8:
            raise ValueError("there must be one short hash for each block")
        self.mark_bytes = <uint8_t *>allocate(self.count, 1)
        self.shift_of = <int64_t *>allocate(self.count, sizeof(int64_t))
        for index in range(self.count):
            self.blocks[index].short_hash = get_bits(packed, index * self.bits, self.bits)
            self.mark_bytes[index] = MISSING

    def __dealloc__(self):
        free(self.mark_bytes)
        free(self.shift_of)
        free(self.slots)
        free(self.next_pair)
        free(self.sieve)
        free(self.ring)

    def marks(self):
        return PyBytes_FromStringAndSize(<char *>self.mark_bytes, self.count)

    def shifts(self):
        return PyBytes_FromStringAndSize(<char *>self.shift_of, self.count * sizeof(int64_t))

    def follow(self, bytes data not None, int64_t origin, Py_ssize_t index, int64_t shift, bint forward):
        cdef Window view = window(data, origin)
        if not (0 <= index < self.count and -FAR < shift < FAR):
            raise ValueError("a block or a shift is out of range")
        with nogil:
            if self.claim(&view, index, shift):
                self.spread(&view, index, shift, 1 if forward else -1)

    cdef inline bint claim(self, Window *view, Py_ssize_t index, int64_t shift) noexcept nogil:
        cdef Block *block = &self.blocks[index]
        cdef int64_t start = block.start + shift
        if self.mark_bytes[index] == FOUND or start < view.start or start > view.stop - block.size:
            return False
        cdef const uint8_t *at = view.data + (start - view.start)
        if self.rolling_hash(at, block.size) >> (64 - self.bits) != block.short_hash:
            return False
        self.mark_bytes[index], self.shift_of[index] = FOUND, shift
        self.keep_digest(index, at)
        return True

    cdef inline bint touches_next(self, Py_ssize_t index) noexcept nogil:
        return 0 <= index < self.count - 1 and (
            self.blocks[index].start + self.blocks[index].size == self.blocks[index + 1].start
        )

    cdef void spread(self, Window *view, Py_ssize_t index, int64_t shift, int step) noexcept nogil:
        while self.touches_next(min(index, index + step)) and self.claim(view, index + step, shift):
            index += step

    cdef inline bint is_open_pair(self, Py_ssize_t index) noexcept nogil:
        return (
            self.touches_next(index)
            and self.mark_bytes[index] == self.mark_bytes[index + 1] == MISSING
            and self.blocks[index].size == self.blocks[index + 1].size == self.size
        )

    cdef inline Slot *slot_for(self, uint64_t key) noexcept nogil:
        cdef size_t at = mix(key ^ self.salt) >> (64 - self.slot_log)
        cdef int tries
        # A peer that crowds one part of the table loses those pairs, and cannot make the search slow.
        for tries in range(32):
            if self.slots[at].first == 0 or self.slots[at].key == key:
                return &self.slots[at]
            at = (at + 1) & ((<size_t>1 << self.slot_log) - 1)
        return NULL

    def index_pairs(self):
        cdef Py_ssize_t index, pairs = 0
        cdef uint64_t key, weight = self.base
        cdef Slot *slot
        if self.slots != NULL:
            raise ValueError("the pairs are already indexed")
        for index in range(self.count):
            pairs += self.is_open_pair(index)
        if pairs == 0:
            return False
        self.slot_log = 8
        while 1 << self.slot_log < 2 * pairs:
            self.slot_log += 1
        self.slots = <Slot *>allocate(1 << self.slot_log, sizeof(Slot))
        self.sieve = <uint64_t *>allocate(1 << self.slot_log, 2)
        self.next_pair = <int32_t *>allocate(self.count, sizeof(int32_t))
        self.ring = <uint32_t *>allocate(self.size, sizeof(uint32_t))
        for index in range(self.size):
            weight *= self.base
        for index in range(256):
            self.leaving[index] = index * weight
        for index in range(self.count - 1, -1, -1):
            if not self.is_open_pair(index):
                continue
            key = <uint64_t>self.blocks[index].short_hash << 32 | self.blocks[index + 1].short_hash
            slot = self.slot_for(key)
            if slot != NULL:
                self.keys_left += slot.first == 0
                self.next_pair[index] = slot.first
                slot.key, slot.first = key, index + 1
                self.sieve[key * SCATTER >> (66 - self.slot_log)] |= sieve_bits(key * SCATTER)
        return True

    def scan(self, bytes data not None, int64_t origin, int64_t start, int64_t stop):
        cdef Window view = window(data, origin)
        if not view.start <= start <= stop <= view.stop:
            raise ValueError("the range to scan lies outside the data")
        if self.keys_left and stop - start >= 2 * self.size:
            with nogil:
                self.roll(&view, start, stop)

    cdef void roll(self, Window *view, int64_t start, int64_t stop) noexcept nogil:
        """A pair's first hash was the second hash `size` steps ago, so a ring of them saves half the work."""
        cdef int64_t size = self.size, step, steps = 0
        cdef const uint8_t *at = view.data + (start - view.start)
        cdef const uint64_t *sieve = self.sieve
        cdef const uint64_t *leaving = self.leaving
        cdef uint32_t *ring = self.ring
        cdef uint64_t value = self.rolling_hash(at, size), base = self.base, key, wanted
        cdef int drop = 64 - self.bits, sieve_drop = 66 - self.slot_log
        for step in range(size):
            ring[step] = value >> drop
            value = value * base + (at[step + size] * base - leaving[at[step]])
        while start < stop - 2 * size and self.keys_left:
            at += size
            steps = min(size, stop - 2 * size - start)
            for step in range(steps):
                key = <uint64_t>ring[step] << 32 | value >> drop
                ring[step] = value >> drop
                wanted = sieve_bits(key * SCATTER)
                if sieve[key * SCATTER >> sieve_drop] & wanted == wanted:
                    self.visit(view, key, start + step)
                value = value * base + (at[step + size] * base - leaving[at[step]])
            start += steps
        if self.keys_left:
            self.visit(view, <uint64_t>ring[steps % size] << 32 | value >> drop, start)

    cdef void visit(self, Window *view, uint64_t key, int64_t position) noexcept nogil:
        """Give every pair that has this key its place. A key is spent once, which keeps the search linear."""
        cdef Slot *slot = self.slot_for(key)
        cdef Py_ssize_t index
        cdef int64_t shift
        if slot == NULL or slot.first <= 0:
            return
        index, slot.first = slot.first - 1, -1
        self.keys_left -= 1
        while index >= 0:
            shift = position - self.blocks[index].start
            if self.claim(view, index, shift):
                self.spread(view, index, shift, -1)
            if self.claim(view, index + 1, shift):
                self.spread(view, index + 1, shift, 1)
            index = self.next_pair[index] - 1
