"""A hash table of texts without NUL bytes. Any number of threads may look up; one adds."""

from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from rlm._core.prefetching cimport prefetch


cdef extern from *:
    bint PY_BIG_ENDIAN
    int trailing_zeros "__builtin_ctzll"(uint64_t) noexcept nogil
    uint64_t byte_swapped "__builtin_bswap64"(uint64_t) noexcept nogil

cdef struct Cell:
    const char *text
    int32_t length, line

cdef enum:
    SHORT = 12  # bytes of a text that its slot holds whole

cdef struct Slot:
    uint64_t head  # a short text's first 8 bytes, or a long one's hash with a first byte of 0
    uint32_t tail  # a short text's other bytes, or a long one's place in `store`
    int32_t number  # the code plus one; 0 in a free slot

cdef struct Table:
    Slot *slots
    int bits
    uint64_t *store  # after an unused word, each text: a word for its length, then its bytes


cdef class Vocabulary:
    cdef Table table
    cdef int32_t count
    cdef int64_t used, room
    cdef object slots, store
    cdef int32_t code(self, Cell cell, const char *limit) except -1
    cdef void grow(self, int64_t words) except *


cdef inline uint64_t word_at(const char *at, const char *limit) noexcept nogil:
    """The first byte is the lowest, and those from `limit` on are 0."""
    cdef uint64_t word = 0
    if limit - at >= 8:
        memcpy(&word, at, 8)
    else:
        memcpy(&word, at, limit - at)
    return byte_swapped(word) if PY_BIG_ENDIAN else word


cdef inline int first_byte(uint64_t marks) noexcept nogil:
    return trailing_zeros(marks) >> 3


cdef inline uint64_t scrambled(uint64_t key) noexcept nogil:
    return (key ^ key >> 29) * 0x9E3779B97F4A7C15ULL


cdef inline uint64_t first_bytes(uint64_t word, int count) noexcept nogil:
    return word & ~(~0ULL << 4 * count << 4 * count)


cdef inline void set_key(Slot *key, Cell *cell, const char *limit) noexcept nogil:
    cdef uint64_t hashed = cell.length
    cdef int32_t i = 0, most = min(cell.length, 8)
    if cell.length <= SHORT:
        key.head = first_bytes(word_at(cell.text, limit), most)
        key.tail = first_bytes(word_at(cell.text + most, limit), cell.length - most)
        return
    while i < cell.length - 8:
        hashed, i = scrambled(hashed) ^ word_at(cell.text + i, limit), i + 8
    hashed = scrambled(scrambled(hashed) ^ word_at(cell.text + cell.length - 8, limit))
    key.head, key.tail = hashed & ~0xFFULL | 0x100, 0


cdef inline uint64_t home(Table *table, Slot *key) noexcept nogil:
    cdef uint64_t tail = key.tail if key.head & 0xFF else 0
    return scrambled(key.head + tail * 0xBF58476D1CE4E5B9ULL) >> (64 - table.bits)


cdef inline void prefetch_slot(Table *table, Slot *key) noexcept nogil:
    prefetch(table.slots + home(table, key))


cdef inline void prefetch_text(Table *table, Slot *key) noexcept nogil:
    cdef Slot *slot = table.slots + home(table, key)
    if slot.head == key.head:
        prefetch(table.store + slot.tail)
        prefetch(table.store + slot.tail + 3)


cdef inline bint is_stored(uint64_t *stored, Cell *cell) noexcept nogil:
    cdef const char *text = <char *>(stored + 1)
    cdef int32_t i = 0, last = cell.length - 8
    if stored[0] != <uint64_t>cell.length:
        return False
    while i < last and memcmp(text + i, cell.text + i, 8) == 0:  # of a fixed size, it is no call
        i += 8
    return i >= last and memcmp(text + last, cell.text + last, 8) == 0


cdef inline Slot *slot_for(Table *table, Slot *key, Cell *cell) noexcept nogil:
    """The one that holds the text, or else the free one where it belongs."""
    cdef uint64_t at = home(table, key)
    cdef Slot *slot = table.slots + at
    while slot.number and not (slot.head == key.head and (
        slot.tail == key.tail if cell.length <= SHORT else is_stored(table.store + slot.tail, cell)
    )):
        at = (at + 1) & ((1ULL << table.bits) - 1)
        slot = table.slots + at
    return slot
