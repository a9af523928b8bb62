"""Chosen columns of regular delimited text. pyarrow's reader measured slower.

It interprets nothing but plain numbers. Every other cell becomes a code into a list of distinct
texts, and at any irregular line it gives up, so that the careful reader alone decides and explains.
"""

import numpy as np

from libc.float cimport LDBL_EPSILON
from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memchr, memset

from rlm._core.dispatch cimport address
from rlm._core.rlm_pool cimport for_each, for_ranges
from rlm._core.vocabulary cimport (
    SHORT, Cell, Slot, Table, Vocabulary, first_byte, first_bytes, prefetch_slot, prefetch_text,
    scrambled, set_key, slot_for, word_at,
)

cdef enum:
    MOST_COLUMNS = 4
    MOST_PARTS = 16
    BATCH = 64
    RECENT_BITS = 9
    IDS = 2  # the first so many chosen columns are ids, and the rest numbers

cdef long double[28] POWERS
POWERS[0] = 1
for exponent in range(1, 28):
    POWERS[exponent] = 10 * POWERS[exponent - 1]
cdef double[23] EXACT_POWERS
for exponent in range(23):
    EXACT_POWERS[exponent] = <double>POWERS[exponent]


cdef struct Recent:
    uint64_t text  # of up to 8 bytes; 0 in an unused one
    double value

cdef struct Part:
    const char *begin
    const char *end
    int32_t first
    bint regular
    int32_t[MOST_COLUMNS] odd  # how many of its cells wait in `Format.odd`
    Recent *recent

cdef struct Format:
    char delimiter, decimal
    int step, width, chosen
    const int32_t *roles  # for each column of the file, its place among the chosen ones, or -1
    const char *limit  # the end of what may be read
    Table[IDS] known
    int32_t *codes[IDS]
    double *values[MOST_COLUMNS]
    Cell *odd[MOST_COLUMNS]  # new ids, and numbers that are not plain, from each part's first line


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
        out[0] = <double><int64_t>digits / EXACT_POWERS[-power]
    else:
        wide = digits * POWERS[power] if power > 0 else digits / POWERS[-power]
        out[0] = <double>(wide + 2 * LDBL_EPSILON * wide)
        if out[0] != <double>(wide - 2 * LDBL_EPSILON * wide):
            return False
    if negative:
        out[0] = -out[0]
    return True


cdef inline bint number(Format *form, Recent *recent, const char *at, const char *end,
                        double *out) noexcept nogil:
    """Ratings take few values, and to recall one needs none of the branches that parsing does."""
    if not 0 < end - at <= 8:
        return plain_number(at, end, form.decimal, out)
    cdef uint64_t text = first_bytes(word_at(at, form.limit), end - at)
    recent += scrambled(text) >> (64 - RECENT_BITS)
    if recent.text != text:
        if not plain_number(at, end, form.decimal, &recent.value):
            recent.text = 0
            return False
        recent.text = text
    out[0] = recent.value
    return True


cdef inline bint is_blank(char c) noexcept nogil:
    return c == c' ' or c == c'\t'


cdef inline uint64_t marks_of(uint64_t word, char c) noexcept nogil:
    """The top bit is set in the first byte that is `c`, and in none before it."""
    word ^= 0x0101010101010101ULL * <unsigned char>c
    return (word - 0x0101010101010101ULL) & ~word & 0x8080808080808080ULL


cdef inline const char *cell_end(Format *form, const char *at) noexcept nogil:
    """Eight bytes at a time, since a branch for each byte is mispredicted in each cell."""
    cdef uint64_t word, marks
    while at < form.limit:
        word = word_at(at, form.limit)
        marks = marks_of(word, form.delimiter) | marks_of(word, c'\n') | marks_of(word, c'\r')
        if form.delimiter == c' ':
            marks |= marks_of(word, c'\t')
        if marks:
            return at + first_byte(marks)
        at += 8
    return form.limit


cdef inline const char *next_line(Format *form, const char *at) noexcept nogil:
    """NULL unless the line ends at `at`."""
    at += at[0] == c'\r'
    return at + 1 if at[0] == c'\n' else at if at == form.limit else NULL


cdef inline const char *read_line(Format *form, Part *part, const char *at, int32_t line,
                                  Cell *ids, Slot *keys) noexcept nogil:
    """Returns the next line, or NULL if this is irregular. A NUL follows the text's last byte."""
    cdef const char *begin
    cdef const char *stop
    cdef int column, role
    cdef bint spaces = form.delimiter == c' '
    for column in range(form.width):
        if column:
            if not (is_blank(at[0]) if spaces else at[0] == form.delimiter == at[form.step - 1]):
                return NULL
            at += form.step
        while at[0] == c' ' or (spaces and at[0] == c'\t'):
            at += 1
        begin = at
        if at[0] == c'"' and form.step == 1:
            begin = stop = at + 1
            while stop[0] != c'"' or stop[1] == c'"':
                if stop == form.limit or stop[0] == c'\n':
                    return NULL
                if stop[0] == c'"' and form.roles[column] >= 0:
                    return NULL
                stop += 1 + (stop[0] == c'"')
            at = stop + 1
        else:
            at = stop = cell_end(form, at)
        role = form.roles[column]
        if 0 <= role < IDS:
            ids[role] = Cell(begin, stop - begin, line)
            set_key(keys + role, ids + role, form.limit)
            prefetch_slot(&form.known[role], keys + role)
        elif role >= 0 and not number(form, part.recent, begin, stop, form.values[role] + line):
            form.odd[role][part.first + part.odd[role]] = Cell(begin, stop - begin, line)
            part.odd[role] += 1
    while is_blank(at[0]):
        at += 1
    return next_line(form, at)


cdef inline void look_up(Format *form, Part *part, Cell *ids, Slot *keys,
                         int lines) noexcept nogil:
    """A look-up misses the cache. In a batch, the misses overlap."""
    cdef int32_t code
    cdef int i, role
    for i in range(IDS * lines):
        if ids[i].length > SHORT:
            prefetch_text(&form.known[i & 1], keys + i)
    for i in range(IDS * lines):
        role = i & 1
        code = slot_for(&form.known[role], keys + i, ids + i).number - 1
        form.codes[role][ids[i].line] = code
        if code < 0:
            form.odd[role][part.first + part.odd[role]] = ids[i]
            part.odd[role] += 1


cdef void read_part(Format form, Part *shared) noexcept nogil:
    cdef Part part = shared[0]  # a copy, off the other threads' cache lines
    cdef Cell[IDS * BATCH] ids
    cdef Slot[IDS * BATCH] keys
    cdef const char *at = part.begin
    cdef int32_t line = part.first
    cdef int waiting = 0, role
    cdef Recent[1 << RECENT_BITS] recent
    part.recent = <Recent *>memset(recent, 0, sizeof(recent))
    while at != NULL and at < part.end:
        if at[0] == c'\n' or at[0] == c'\r':
            at = next_line(&form, at)
            form.codes[0][line] = form.codes[1][line] = -1
            for role in range(IDS, form.chosen):
                form.values[role][line] = NAN
        else:
            at = read_line(&form, &part, at, line, ids + IDS * waiting, keys + IDS * waiting)
            waiting += at != NULL
        line += 1
        if waiting == BATCH:
            look_up(&form, &part, ids, keys, waiting)
            waiting = 0
    look_up(&form, &part, ids, keys, waiting)
    part.regular = at != NULL
    shared[0] = part


cdef int32_t count_lines(const char *at, const char *end) noexcept nogil:
    cdef int32_t count = at < end and (end - 1)[0] != c'\n'
    cdef unsigned char few
    cdef int i
    while end - at >= 128:  # a count in a byte vectorises well
        few = 0
        for i in range(128):
            few += at[i] == c'\n'
        count, at = count + few, at + 128
    for i in range(end - at):
        count += at[i] == c'\n'
    return count


cdef struct Scan:
    Format *form
    Part *parts


cdef void count_part(void *parts, int64_t index, int thread) noexcept nogil:
    cdef Part *part = <Part *>parts + index
    part.first = count_lines(part.begin, part.end)


cdef void scan_part(void *context, int64_t index, int thread) noexcept nogil:
    cdef Scan *job = <Scan *>context
    read_part(job.form[0], job.parts + index)


def scan(bytes data, int64_t start, str delimiter, str decimal, int width, columns, vocabularies,
         room, int threads):
    """Reads the lines from byte `start` into the arrays that `room(lines)` gives, one a column.

    The first two `columns` are ids, and get codes; a blank line gets -1 and NaN. A number that is
    not plain gets a code too. Returns the lines of those for each column of numbers, or None for
    irregular text. Each column's vocabulary gains its new texts. `delimiter` is one ASCII
    character, perhaps doubled. Without a `decimal`, only whole numbers are plain.
    """
    cdef Format form
    cdef Part[MOST_PARTS] parts
    cdef const char *text = data
    cdef const char *cut
    cdef int count = min(threads, <int>MOST_PARTS), part, role
    cdef int32_t total = 0
    cdef int64_t size = len(data), even
    if not IDS <= len(set(columns)) == len(columns) <= MOST_COLUMNS or not 0 <= start <= size < 2e9:
        return None
    roles = np.full(width, -1, np.int32)
    roles[list(columns)] = np.arange(len(columns))
    form.roles, form.limit = <int32_t *>address(roles, np.int32, width), text + size
    form.delimiter, form.decimal = ord(delimiter[0]), ord(decimal or "\0")
    form.step, form.width, form.chosen = len(delimiter), width, len(columns)

    for part in range(count):
        even = start + (size - start) * (part + 1) // count
        cut = <const char *>memchr(text + even, c'\n', size - even)
        parts[part].begin = parts[part - 1].end if part else text + start
        parts[part].end = cut + 1 if cut else form.limit
        parts[part].odd = [0, 0, 0, 0]
    with nogil:
        for_each(count_part, parts, count, count)
    for part in range(count):
        parts[part].first, total = total, total + parts[part].first
    outputs, waiting = room(total), np.empty((form.chosen, total * sizeof(Cell)), np.uint8)
    for role in range(form.chosen):
        form.odd[role] = <Cell *>address(waiting[role], np.uint8, total * sizeof(Cell))
        if role < IDS:
            form.codes[role] = <int32_t *>address(outputs[role], np.int32, total)
            form.known[role] = (<Vocabulary?>vocabularies[role]).table
        else:
            form.values[role] = <double *>address(outputs[role], np.float64, total)

    cdef Scan job = Scan(&form, &parts[0])
    with nogil:
        for_each(scan_part, &job, count, count)
    for part in range(count):
        if not parts[part].regular:
            return None
    return [
        with_odd_cells(&form, parts, count, role, vocabularies[role]) for role in range(form.chosen)
    ][IDS:]


cdef with_odd_cells(Format *form, Part *parts, int count, int role, Vocabulary vocabulary):
    """Codes the cells that wait, and returns their lines."""
    cdef int32_t part, i, total = 0
    cdef Cell *cells
    cdef Slot key
    for part in range(count):
        total += parts[part].odd[role]
    cdef int32_t[::1] lines = np.empty(total, np.int32)
    for part in reversed(range(count)):
        cells = form.odd[role] + parts[part].first
        for i in range(parts[part].odd[role]):
            if i + 8 < parts[part].odd[role]:
                set_key(&key, cells + i + 8, form.limit)
                prefetch_slot(&vocabulary.table, &key)
            total -= 1
            lines[total] = cells[i].line
            if role < IDS:
                form.codes[role][cells[i].line] = vocabulary.code(cells[i], form.limit)
            else:
                form.values[role][cells[i].line] = vocabulary.code(cells[i], form.limit)
    return np.asarray(lines)


cdef struct Renumbering:
    int32_t *codes
    const int32_t *numbers


cdef void renumber_range(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Renumbering job = (<Renumbering *>context)[0]
    cdef int64_t i
    for i in range(begin, end):
        job.codes[i] = job.numbers[job.codes[i]]


def renumber(int32_t[::1] codes, const int32_t[::1] numbers, int threads):
    """In place, `codes = numbers[codes]`. They must be in range."""
    cdef Renumbering job = Renumbering(&codes[0], &numbers[0])
    with nogil:
        for_ranges(renumber_range, &job, codes.shape[0], threads)
