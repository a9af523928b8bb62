"""A column's distinct texts, each with a code. They become Python's objects only when asked for."""

import numpy as np

from rlm._core.dispatch cimport address

from rlm._core.memory import aligned_empty


cdef inline int64_t words_for(int64_t length) noexcept nogil:
    return 1 + (length + 7) // 8


cdef inline str text_at(uint64_t *stored):
    return (<char *>(stored + 1))[:stored[0]].decode()


cdef class Vocabulary:
    def __cinit__(self):
        self.used, self.store, self.table.bits = 1, np.zeros(1, np.uint64), 0
        self.grow(0)

    cdef void grow(self, int64_t words) except *:
        """Makes room for one more text, of so many words."""
        cdef Table old = self.table
        cdef uint64_t at
        cdef int64_t i
        if self.count == 2**31 - 1 or self.used + words >= 2**32:
            raise MemoryError
        if self.used + words > self.room:
            self.room = 2 * (self.used + words)
            store = aligned_empty(1, self.room, np.uint64)[0]
            store[:self.used], self.store = self.store[:self.used], store
            self.table.store = <uint64_t *>address(self.store, np.uint64, self.room)
        if 5 * <int64_t>self.count < 2LL << old.bits and old.bits:
            return
        slots = aligned_empty(1, 2LL << max(10, old.bits + 1), np.uint64)[0]  # on huge pages
        slots[:] = 0
        self.table.slots = <Slot *>address(slots, np.uint64, len(slots))
        self.table.bits = max(10, old.bits + 1)
        for i in range(1LL << old.bits if old.bits else 0):
            if old.slots[i].number:
                at = home(&self.table, old.slots + i)
                while self.table.slots[at].number:
                    at = (at + 1) & ((1ULL << self.table.bits) - 1)
                self.table.slots[at] = old.slots[i]
        self.slots = slots

    cdef int32_t code(self, Cell cell, const char *limit) except -1:
        cdef Slot key
        set_key(&key, &cell, limit)
        key.number = slot_for(&self.table, &key, &cell).number
        if key.number:
            return key.number - 1
        self.grow(words_for(cell.length))
        self.count = key.number = self.count + 1
        key.tail = key.tail if cell.length <= SHORT else self.used
        slot_for(&self.table, &key, &cell)[0] = key
        self.table.store[self.used] = cell.length
        memcpy(self.table.store + self.used + 1, cell.text, cell.length)
        self.used += words_for(cell.length)
        return self.count - 1

    def texts(self):
        """By code."""
        cdef uint64_t *stored = self.table.store + 1
        texts = []
        for _ in range(self.count):
            texts.append(text_at(stored))
            stored += words_for(stored[0])
        return texts

    def integers(self):
        """By code, if each text is up to 18 digits that have no needless 0 in front. Else None."""
        cdef int64_t[::1] numbers = np.zeros(self.count, np.int64)
        cdef uint64_t *stored = self.table.store + 1
        cdef const char *text
        cdef int64_t code, i
        for code in range(self.count):
            text = <char *>(stored + 1)
            if not 0 < stored[0] <= 18 or (text[0] == c'0' and stored[0] > 1):
                return None
            for i in range(<int64_t>stored[0]):
                if not c'0' <= text[i] <= c'9':
                    return None
                numbers[code] = 10 * numbers[code] + (text[i] - c'0')
            stored += words_for(stored[0])
        return np.asarray(numbers)

    def roughly_sorted(self):
        """The texts by their first eight bytes after those that all share, and their codes.

        They then lie in that order in memory too, which makes each later pass several times faster.
        """
        cdef uint64_t[::1] keys = np.zeros(self.count, np.uint64)
        cdef int64_t[::1] places = np.ones(self.count + 1, np.int64)
        cdef uint64_t *store = self.table.store
        cdef const char *first = <char *>(store + 2)
        cdef const char *text
        cdef int64_t code, length, same, shared = store[1] if self.count else 0
        for code in range(self.count):
            text, length, same = <char *>(store + places[code] + 1), store[places[code]], 0
            while same < min(shared, length) and text[same] == first[same]:
                same += 1
            shared, places[code + 1] = same, places[code] + words_for(length)
        for code in range(self.count):
            text = <char *>(store + places[code] + 1)
            keys[code] = byte_swapped(word_at(text + shared, text + store[places[code]]))
        order = np.argsort(keys)
        places = np.asarray(places)[order]
        return [text_at(store + places[code]) for code in range(self.count)], order
