"""Chosen columns of regular delimited text. pyarrow's reader measured several times slower.

It interprets nothing but plain numbers. Every other cell becomes a code into a list of distinct
texts, and at any irregular line it gives up, so that the careful reader alone decides and explains.
"""

import numpy as np

from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from cython.parallel cimport prange
from libc.float cimport LDBL_EPSILON
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memchr, memcmp, memset

from rlm._core.dispatch cimport address

cdef extern from *:
    void prefetch "__builtin_prefetch"(const void *) noexcept nogil

cdef enum:
    MOST_COLUMNS = 4
    MOST_PARTS = 16
    BATCH = 32
    IDS = 2  # the first so many chosen columns are ids, and the rest numbers

cdef long double[28] POWERS
POWERS[0] = 1
for exponent in range(1, 28):
    POWERS[exponent] = 10 * POWERS[exponent - 1]


cdef struct Slot:
    uint64_t key  # the text itself up to 8 bytes, and else its hash
    const char *text
    int32_t length, number  # the code plus one; 0 in a free slot

cdef struct Texts:
    Slot *slots
    int bits
    int32_t count

cdef struct Waiting:
    Slot slot
    int role
    int32_t *code

cdef struct Part:
    const char *begin
    const char *end
    int64_t first, lines
    bint regular
    Texts[MOST_COLUMNS] known  # from earlier blocks: shared, and only read
    Texts[MOST_COLUMNS] texts  # the others, whose codes follow
    Waiting[BATCH] waiting
    int waiting_count

cdef struct Format:
    char delimiter, decimal
    int step, width
    const int32_t *roles  # for each column of the file, its place among the chosen ones, or -1
    int32_t *codes[MOST_COLUMNS]  # for a number: 0 if it was plain, and else its code plus one
    double *values[MOST_COLUMNS]


cdef inline uint64_t home(Texts *texts, uint64_t key) noexcept nogil:
    return (key ^ key >> 29) * 0x9E3779B97F4A7C15ULL >> (64 - texts.bits)


cdef inline Slot *slot_for(Texts *texts, uint64_t key, const char *text,
                           int32_t length) noexcept nogil:
    cdef uint64_t at = home(texts, key)
    cdef Slot *slot = texts.slots + at
    while slot.number and not (slot.key == key and slot.length == length
                               and (length <= 8 or memcmp(slot.text, text, length) == 0)):
        at = (at + 1) & ((1ULL << texts.bits) - 1)
        slot = texts.slots + at
    return slot


cdef bint grow(Texts *texts) noexcept nogil:
    cdef Texts old = texts[0]
    cdef Slot slot
    cdef int64_t i
    cdef Slot *slots = <Slot *>calloc(1LL << max(8, old.bits + 1), sizeof(Slot))
    if slots == NULL or old.bits == 31:
        free(slots)
        return False
    texts.slots, texts.bits = slots, max(8, old.bits + 1)
    for i in range(1LL << old.bits if old.slots else 0):
        slot = old.slots[i]
        if slot.number:
            slot_for(texts, slot.key, slot.text, slot.length)[0] = slot
    free(old.slots)
    return True


cdef inline int32_t code_of(Texts *known, Texts *texts, Slot *cell) noexcept nogil:
    """-1 if memory ran out."""
    cdef Slot *slot
    if known.count:
        slot = slot_for(known, cell.key, cell.text, cell.length)
        if slot.number:
            return slot.number - 1
    if 2 * <int64_t>texts.count >= (1LL << texts.bits) - 1 and not grow(texts):
        return -1
    slot = slot_for(texts, cell.key, cell.text, cell.length)
    if not slot.number:
        texts.count += 1
        slot[0] = cell[0]
        slot.number = texts.count
    return known.count + slot.number - 1


cdef bint look_up_waiting(Part *part) noexcept nogil:
    cdef Waiting *cell
    cdef int32_t code
    cdef int i
    for i in range(part.waiting_count):
        cell = part.waiting + i
        code = code_of(&part.known[cell.role], &part.texts[cell.role], &cell.slot)
        if code < 0:
            return False
        cell.code[0] = code + (cell.role >= IDS)
    part.waiting_count = 0
    return True


cdef inline bint look_up_later(Part *part, int role, const char *text, int32_t length,
                               int32_t *code) noexcept nogil:
    """A look-up misses the cache. In a batch, the misses overlap."""
    cdef Waiting *cell = part.waiting + part.waiting_count
    cdef Texts *texts = &part.known[role] if part.known[role].count else &part.texts[role]
    cdef uint64_t key = 0
    cdef int32_t i
    for i in range(length):
        key = (key << 8 if length <= 8 else key * 0x100000001B3ULL) ^ <uint8_t>text[i]
    cell.slot.key, cell.slot.text, cell.slot.length = key, text, length
    cell.role, cell.code = role, code
    if texts.slots:
        prefetch(texts.slots + home(texts, key))
    part.waiting_count += 1
    return part.waiting_count < BATCH or look_up_waiting(part)


cdef inline bint plain_id(const char *at, const char *end, int32_t *code) noexcept nogil:
    cdef int32_t value = 0
    if not 0 < end - at <= 9 or (at[0] == c'0' and end - at > 1):
        return False
    while at < end:
        if not c'0' <= at[0] <= c'9':
            return False
        value, at = 10 * value + (at[0] - c'0'), at + 1
    code[0] = ~value
    return True


cdef inline bint plain_number(const char *at, const char *end, char decimal,
                              double *out) noexcept nogil:
    """False unless the text is digits, a mark and an exponent, and its rounding is certain."""
    cdef uint64_t digits = 0
    cdef int seen = 0, significant = 0, power = 0, exponent = 0, direction = 1
    cdef bint negative = at < end and at[0] == c'-', after_mark = False
    at += negative
    while at < end and (c'0' <= at[0] <= c'9' or (at[0] == decimal and not after_mark)):
        if at[0] == decimal:
            after_mark = True
        else:
            digits = 10 * digits + (at[0] - c'0')
            significant += significant > 0 or at[0] != c'0'
            seen, power = seen + 1, power - after_mark
        at += 1
    if 2 < end - at < 6 and at[0] | 32 == c'e' and (at[1] == c'-' or at[1] == c'+'):
        direction, at = -1 if at[1] == c'-' else 1, at + 2
        while at < end and c'0' <= at[0] <= c'9':
            exponent, at = 10 * exponent + (at[0] - c'0'), at + 1
    power += direction * exponent
    if at < end or seen == 0 or significant > 19 or not -27 <= power <= 27:
        return False
    cdef long double wide
    if significant <= 15 and -22 <= power <= 0:  # one exact division (Clinger, PLDI 1990)
        out[0] = <double>digits / <double>POWERS[-power]
    else:
        wide = digits * POWERS[power] if power > 0 else digits / POWERS[-power]
        out[0] = <double>(wide + 2 * LDBL_EPSILON * wide)
        if out[0] != <double>(wide - 2 * LDBL_EPSILON * wide):
            return False
    if negative:
        out[0] = -out[0]
    return True


cdef inline bint is_blank(char c) noexcept nogil:
    return c == c' ' or c == c'\t'


cdef bint read_line(Format *form, Part *part, const char *at, const char *end) noexcept nogil:
    cdef int64_t line = part.first + part.lines
    cdef const char *begin
    cdef const char *stop
    cdef int column, role
    cdef bint spaces = form.delimiter == c' '
    cdef char also_ends = c'\t' if spaces else form.delimiter
    for column in range(form.width):
        if column:
            if end - at < form.step or not (
                is_blank(at[0]) if spaces else at[0] == at[form.step - 1] == form.delimiter
            ):
                return False
            at += form.step
        while at < end and (at[0] == c' ' or (spaces and at[0] == c'\t')):
            at += 1
        begin = at
        if at < end and at[0] == c'"' and form.step == 1:
            begin, stop = at + 1, <const char *>memchr(at + 1, c'"', end - at - 1)
            if stop == NULL:
                return False
            at = stop + 1
        else:
            while at < end and at[0] != form.delimiter and at[0] != c'\r' and at[0] != also_ends:
                at += 1
            stop = at
        role = form.roles[column]
        if role < 0 or (plain_id(begin, stop, form.codes[role] + line) if role < IDS else
                        plain_number(begin, stop, form.decimal, form.values[role] + line)):
            continue
        if not look_up_later(part, role, begin, stop - begin, form.codes[role] + line):
            return False
    while at < end and is_blank(at[0]):
        at += 1
    return at == end


cdef void read_part(Format form, Part *shared) noexcept nogil:
    cdef Part part = shared[0]  # a copy, off the other threads' cache lines
    cdef const char *at = part.begin
    cdef const char *end
    cdef const char *stop
    part.regular = True
    while at < part.end and part.regular:
        end = <const char *>memchr(at, c'\n', part.end - at)
        end = end if end else part.end
        stop = end - (end > at and end[-1] == c'\r')
        if stop > at:
            part.regular = read_line(&form, &part, at, stop)
            part.lines += 1
        at = end + 1
    part.regular = part.regular and look_up_waiting(&part)
    shared[0] = part


cdef int64_t count_lines(const char *at, const char *end) noexcept nogil:
    """Those that `read_part` does not skip as empty."""
    cdef int64_t count = 0
    cdef const char *stop
    while at < end:
        stop = <const char *>memchr(at, c'\n', end - at)
        stop = stop if stop else end
        count += stop - at > (stop > at and stop[-1] == c'\r')
        at = stop + 1
    return count


cdef class Vocabulary:
    """A column's distinct texts, by code. It outlives a block, so each is decoded once a file."""

    cdef Texts table
    cdef readonly list texts

    def __cinit__(self):
        self.texts = []

    def __dealloc__(self):
        free(self.table.slots)

    cdef int32_t code(self, Slot cell) except -1:
        cdef Slot *known = slot_for(&self.table, cell.key, cell.text, cell.length)
        if known.number:
            return known.number - 1
        text = cell.text[:cell.length].decode()
        cell.text = PyUnicode_AsUTF8AndSize(text, NULL)  # lives as long as the text
        self.texts.append(text)
        cell.number = self.table.count = self.table.count + 1
        known[0] = cell
        return cell.number - 1

    cdef void adopt(self, Texts *own, int32_t *codes, int64_t lines, int32_t known,
                    int shift) except *:
        """Renumbers the codes of a part's own texts, which start at `known + shift`, as ours."""
        cdef int32_t[::1] renumbered = np.zeros(own.count + 1, np.int32)
        cdef int64_t i
        if own.count == 0:
            return
        # The texts come in the order of their hashes, and would pile up in a table too small.
        while 3 * (<int64_t>self.table.count + own.count) >= 2LL << self.table.bits:
            if not grow(&self.table):
                raise MemoryError
        for i in range(1LL << own.bits):
            if own.slots[i].number:
                renumbered[own.slots[i].number - 1] = self.code(own.slots[i]) + shift
        for i in range(lines):
            if codes[i] >= known + shift:
                codes[i] = renumbered[codes[i] - known - shift]


def scan(bytes data, int64_t start, str delimiter, str decimal, int width, columns, vocabularies,
         int threads):
    """From byte `start`: (codes, values) for each of `columns`, or None for irregular text.

    The first two columns are ids, and have no values; a plain integer n has the code ~n.
    Each column's vocabulary gains its new texts. `delimiter` is one ASCII character, perhaps
    doubled.
    """
    cdef Vocabulary vocabulary
    cdef Format form
    cdef Part[MOST_PARTS] parts
    cdef const char *text = data
    cdef int count = min(threads, <int>MOST_PARTS), part, role
    cdef int64_t total = 0, cut
    if not IDS <= len(set(columns)) == len(columns) <= MOST_COLUMNS or not 0 <= start <= len(data):
        return None
    roles = np.full(width, -1, np.int32)
    roles[list(columns)] = np.arange(len(columns))
    form.roles = <int32_t *>address(roles, np.int32, width)
    form.delimiter, form.decimal = ord(delimiter[0]), ord(decimal)
    form.step, form.width = len(delimiter), width

    memset(parts, 0, sizeof(parts))
    for part in range(count):
        cut = data.find(b"\n", start + (len(data) - start) * (part + 1) // count) + 1
        parts[part].begin = parts[part - 1].end if part else text + start
        parts[part].end = text + <int64_t>(cut or len(data))
    for part in prange(count, nogil=True, num_threads=count):
        parts[part].first = count_lines(parts[part].begin, parts[part].end)
    for part in range(count):
        parts[part].first, total = total, total + parts[part].first
    codes = [np.zeros(total, np.int32) for _ in columns]
    values = [np.empty(total) if role >= IDS else None for role in range(len(columns))]
    for role in range(len(columns)):
        form.codes[role] = <int32_t *>address(codes[role], np.int32, total)
        form.values[role] = <double *>address(values[role], np.float64, total)
        for part in range(count):
            parts[part].known[role] = (<Vocabulary?>vocabularies[role]).table

    try:
        for part in prange(count, nogil=True, num_threads=count):
            read_part(form, &parts[part])
        for part in range(count):
            if not parts[part].regular:
                return None
        for role in range(len(columns)):
            vocabulary = vocabularies[role]
            for part in range(count):
                vocabulary.adopt(&parts[part].texts[role], form.codes[role] + parts[part].first,
                                 parts[part].lines, parts[part].known[role].count, role >= IDS)
        return list(zip(codes, values))
    finally:
        for part in range(count):
            for role in range(MOST_COLUMNS):
                free(parts[part].texts[role].slots)
