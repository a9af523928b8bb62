"""Chosen columns of regular delimited text. pyarrow's reader measured slower.

It interprets nothing but plain numbers. Every other cell becomes a code into a list of distinct
texts, and at any irregular line it gives up, so that the careful reader alone decides and explains.
"""

import numpy as np

from libc.math cimport NAN, ldexp
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memchr, memset

from rlm._core.dispatch cimport address
from rlm._core.rlm_pool cimport for_each, for_ranges
from rlm._core.vocabulary cimport (
    SHORT, Cell, Slot, Table, Vocabulary, first_byte, first_bytes, prefetch_slot, prefetch_text,
    scrambled, set_key, slot_for, word_at,
)

cdef extern from *:
    int leading_zeros "__builtin_clzll"(uint64_t) noexcept nogil

cdef enum:
    MOST_IDS = 8
    MOST_PARTS = 16
    BATCH = 64
    RECENT_BITS = 9
    UNUSED = -1
    MOST_POWER = 27  # of ten, either way, in a plain number
    MOST_EXACT_POWER = 22  # that a double holds

# A power of ten lies between `head * scale` and `(head + 1) * scale`. The head's top bit is set,
# and the scale is a power of two.
cdef struct Power:
    uint64_t head
    double scale

cdef Power[2 * MOST_POWER + 1] POWERS
cdef double[MOST_EXACT_POWER + 1] EXACT_POWERS


cdef Power power_of_ten(exponent):
    """In Python's integers, where the power times 2²⁰⁰ has more than 64 bits."""
    lifted = (<object>1 << 200) * 10 ** max(exponent, 0) // 10 ** max(-exponent, 0)
    dropped = lifted.bit_length() - 64
    return Power(lifted >> dropped, ldexp(1, dropped - 200))


for exponent in range(-MOST_POWER, MOST_POWER + 1):
    POWERS[exponent + MOST_POWER] = power_of_ten(exponent)
EXACT_POWERS[0] = 1
for exponent in range(MOST_EXACT_POWER):
    EXACT_POWERS[exponent + 1] = 10 * EXACT_POWERS[exponent]


cdef struct Recent:
    uint64_t text  # of up to 8 bytes; 0 in an unused one
    double value

cdef struct Part:
    const char *begin
    const char *end
    int32_t first
    bint regular
    int32_t[MOST_IDS] new_ids  # how many of its cells wait in `Format.new_ids`
    int32_t odd_numbers  # and in `Format.odd_numbers`
    Recent *recent

cdef struct Format:
    char delimiter, decimal
    int step, width, ids, numbers
    const int32_t *roles  # for each column of the file: its place among the ids, then the numbers
    const char *limit  # the end of what may be read
    Table[MOST_IDS] known
    int32_t *codes[MOST_IDS]
    double *values  # by line and column of numbers
    uint8_t *is_blank  # by line
    # Both are written from each part's first line on. An odd number's `line` is its place in
    # `values`.
    Cell *new_ids[MOST_IDS]
    Cell *odd_numbers


cdef inline uint64_t high_product(uint64_t a, uint64_t b) noexcept nogil:
    """The upper 64 bits of the product's 128."""
    cdef uint64_t a_low = <uint32_t>a, a_high = a >> 32, b_low = <uint32_t>b, b_high = b >> 32
    cdef uint64_t first = a_high * b_low + (a_low * b_low >> 32)
    cdef uint64_t second = a_low * b_high + <uint32_t>first
    return a_high * b_high + (first >> 32) + (second >> 32)


cdef inline bint nearest_double(uint64_t digits, int power, double *out) noexcept nogil:
    """To `digits` times ten to the `power`. False if that is too near a tie to tell.

    Integers give two close bounds, and what lies between them rounds as they do if they agree.
    A `long double` would not serve: on Windows and on Apple's processors it rounds to 53 bits.
    """
    if digits == 0:
        out[0] = 0
        return True
    cdef Power ten = POWERS[power + MOST_POWER]
    cdef int shift = leading_zeros(digits)
    # The number, in units of scale * 2 ** (65 - shift), is at least this and below this plus 2.
    cdef int64_t lower = high_product(digits << shift, ten.head) >> 1
    out[0] = <double>lower * ten.scale * 4 * <double>(<uint64_t>1 << (63 - shift))
    return <double>lower == <double>(lower + 2)


cdef inline bint plain_number(const char *at, const char *end, char decimal,
                              double *out) noexcept nogil:
    """False unless the text is digits, a mark and an exponent, and its rounding is certain."""
    cdef uint64_t digits = 0
    cdef int seen = 0, significant = 0, power = 0, exponent = 0, direction = 1
    cdef bint negative = at < end and at[0] == c'-', after_mark = False
    at += negative
    if end - at > 1 and at[0] == c'0' and c'0' <= at[1] <= c'9':  # 007 may be an id
        return False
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
    if at < end or seen == 0 or significant > 19 or not -MOST_POWER <= power <= MOST_POWER:
        return False
    if significant <= 15 and 0 <= -power <= MOST_EXACT_POWER:
        # Both are exact, so their quotient is rounded once (Clinger, PLDI 1990).
        out[0] = <double><int64_t>digits / EXACT_POWERS[-power]
    elif not nearest_double(digits, power, out):
        return False
    if negative:
        out[0] = -out[0]
    return True


cdef inline bint number(Format *form, Recent *recent, const char *at, const char *end,
                        double *out) noexcept nogil:
    """Ratings take few values, and to recall one needs none of the branches that parsing does."""
    if at == end:
        out[0] = NAN
        return True
    if end - at > 8:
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


cdef inline const char *past_blanks(Format *form, const char *at) noexcept nogil:
    """The next line if the rest of this one has only delimiters and spaces, and otherwise NULL."""
    while at[0] == form.delimiter or is_blank(at[0]):
        at += 1
    return next_line(form, at)


cdef inline const char *read_line(Format *form, Part *part, const char *at, int32_t line,
                                  Cell *ids, Slot *keys) noexcept nogil:
    """Returns the next line, or NULL if this is irregular. A NUL follows the text's last byte."""
    cdef const char *begin
    cdef const char *stop
    cdef int column, role
    cdef int32_t place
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
                if stop[0] == c'"' and form.roles[column] != UNUSED:
                    return NULL
                stop += 1 + (stop[0] == c'"')
            at = stop + 1
        else:
            at = stop = cell_end(form, at)
        role = form.roles[column]
        if role >= form.ids:
            place = line * form.numbers + role - form.ids
            if not number(form, part.recent, begin, stop, form.values + place):
                form.odd_numbers[part.first * form.numbers + part.odd_numbers] = Cell(
                    begin, stop - begin, place
                )
                part.odd_numbers += 1
        elif role != UNUSED:
            ids[role] = Cell(begin, stop - begin, line)
            set_key(keys + role, ids + role, form.limit)
            prefetch_slot(&form.known[role], keys + role)
    return past_blanks(form, at)


cdef inline void look_up(Format *form, Part *part, Cell *ids, Slot *keys,
                         int lines) noexcept nogil:
    """A look-up misses the cache. In a batch, the misses overlap."""
    cdef int32_t code
    cdef int i, role, line
    for line in range(lines):
        for role in range(form.ids):
            i = line * form.ids + role
            if ids[i].length > SHORT:
                prefetch_text(&form.known[role], keys + i)
    for line in range(lines):
        for role in range(form.ids):
            i = line * form.ids + role
            code = slot_for(&form.known[role], keys + i, ids + i).number - 1
            form.codes[role][ids[i].line] = code
            if code < 0:
                form.new_ids[role][part.first + part.new_ids[role]] = ids[i]
                part.new_ids[role] += 1


cdef void read_part(Format form, Part *shared) noexcept nogil:
    cdef Part part = shared[0]  # a copy, off the other threads' cache lines
    cdef Cell[MOST_IDS * BATCH] ids
    cdef Slot[MOST_IDS * BATCH] keys
    cdef const char *at = part.begin
    cdef const char *past
    cdef int32_t line = part.first
    cdef int waiting = 0, column
    cdef Recent[1 << RECENT_BITS] recent
    part.recent = <Recent *>memset(recent, 0, sizeof(recent))
    while at != NULL and at < part.end:
        past = past_blanks(&form, at)
        form.is_blank[line] = past != NULL
        if past != NULL:
            at = past
            for column in range(form.numbers):
                form.values[line * form.numbers + column] = NAN
        else:
            column = form.ids * waiting
            at = read_line(&form, &part, at, line, ids + column, keys + column)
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


cdef class Scanner:
    """Reads the columns `ids` as codes of their texts, and the columns `numbers` as floats.

    `delimiter` is one ASCII character, perhaps doubled. `vocabularies` has one for each column of
    ids, which gains that column's new texts.
    """

    cdef Format form
    cdef Part[MOST_PARTS] parts
    cdef int threads
    cdef object roles
    cdef readonly list vocabularies

    def __init__(self, str delimiter, int width, ids, numbers, int threads):
        columns = [*ids, *numbers]
        if len(ids) > MOST_IDS or len(set(columns)) < len(columns) or max(columns) >= width:
            raise ValueError("the scanner cannot read these columns")
        self.roles = np.full(width, UNUSED, np.int32)
        self.roles[columns] = np.arange(len(columns))
        self.form.roles = <int32_t *>address(self.roles, np.int32, width)
        self.form.delimiter = ord(delimiter[0])
        self.form.step = len(delimiter)
        self.form.width = width
        self.form.ids = len(ids)
        self.form.numbers = len(numbers)
        self.threads = min(threads, <int>MOST_PARTS)
        self.vocabularies = [Vocabulary() for _ in ids]

    def read(self, bytes data, int64_t start, int64_t stop, str decimal, room):
        """Reads the whole lines in `data[start:stop]`, or returns None if one is irregular.

        `room(lines)` gives the arrays to write: a list of the ids' codes, and the numbers by line.
        Without a `decimal`, only whole numbers are plain. It returns which lines are blank, the
        flat places of the numbers that are not plain, and the texts whose codes stand there.
        """
        cdef Format *form = &self.form
        cdef const char *text = data
        cdef int part, role
        if not 0 <= start <= stop <= len(data) < 2e9:
            return None
        form.limit = text + len(data)
        form.decimal = ord(decimal or "\0")
        cdef int64_t lines = self.divide(text + start, text + stop), cells = lines * form.numbers
        if cells >= 2**31:
            return None

        codes, values = room(lines)
        is_blank_line = np.empty(lines, bool)
        waiting = [np.empty(x * sizeof(Cell), np.uint8) for x in [lines] * form.ids + [cells]]
        form.values = <double *>address(values.reshape(-1), np.float64, cells)
        form.is_blank = <uint8_t *>address(is_blank_line, bool, lines)
        form.odd_numbers = <Cell *>address(waiting[form.ids], np.uint8, cells * sizeof(Cell))
        for role in range(form.ids):
            form.codes[role] = <int32_t *>address(codes[role], np.int32, lines)
            form.new_ids[role] = <Cell *>address(waiting[role], np.uint8, lines * sizeof(Cell))
            form.known[role] = (<Vocabulary>self.vocabularies[role]).table

        cdef Scan job = Scan(form, &self.parts[0])
        with nogil:
            for_each(scan_part, &job, self.threads, self.threads)
        for part in range(self.threads):
            if not self.parts[part].regular:
                return None
        for role in range(form.ids):
            self.code_new_ids(role)
        return is_blank_line, *self.code_odd_numbers()

    cdef int64_t divide(self, const char *begin, const char *end) noexcept:
        """Gives each thread a part of whole lines, and returns the number of lines."""
        cdef const char *even
        cdef const char *cut
        cdef Part *parts = &self.parts[0]
        cdef int32_t lines = 0, own
        cdef int part
        memset(parts, 0, MOST_PARTS * sizeof(Part))
        for part in range(self.threads):
            even = begin + (end - begin) * (part + 1) // self.threads
            cut = <const char *>memchr(even, c'\n', end - even)
            parts[part].begin = parts[part - 1].end if part else begin
            parts[part].end = cut + 1 if cut else end
        with nogil:
            for_each(count_part, parts, self.threads, self.threads)
        for part in range(self.threads):
            own = parts[part].first
            parts[part].first = lines
            lines += own
        return lines

    cdef void code_new_ids(self, int role) except *:
        cdef Vocabulary vocabulary = self.vocabularies[role]
        cdef const char *limit = self.form.limit
        cdef Cell *cells
        cdef Slot key
        cdef int32_t part, i, count
        for part in range(self.threads):
            cells = self.form.new_ids[role] + self.parts[part].first
            count = self.parts[part].new_ids[role]
            for i in range(count):
                if i + 8 < count:
                    set_key(&key, cells + i + 8, limit)
                    prefetch_slot(&vocabulary.table, &key)
                self.form.codes[role][cells[i].line] = vocabulary.code(cells[i], limit)

    cdef tuple code_odd_numbers(self):
        cdef Vocabulary vocabulary = Vocabulary()
        cdef Cell *cells
        cdef int32_t part, i, total = 0
        for part in range(self.threads):
            total += self.parts[part].odd_numbers
        cdef int32_t[::1] places = np.empty(total, np.int32)
        for part in range(self.threads):
            cells = self.form.odd_numbers + self.parts[part].first * self.form.numbers
            for i in range(self.parts[part].odd_numbers):
                total -= 1
                places[total] = cells[i].line
                self.form.values[cells[i].line] = vocabulary.code(cells[i], self.form.limit)
        return np.asarray(places), vocabulary.texts()


def list_cells(const double[:, ::1] block, int32_t first_row, int32_t[::1] rows, int32_t[::1] cols,
               double[::1] values):
    """Writes the cells of `block` that are not NaN as triplets, and returns their number."""
    cdef int64_t count = 0
    cdef int32_t i, j
    if min(rows.shape[0], cols.shape[0], values.shape[0]) < block.shape[0] * block.shape[1]:
        raise ValueError("there is too little room for the cells")
    with nogil:
        for i in range(block.shape[0]):
            for j in range(block.shape[1]):  # a gap is overwritten, which takes no branch
                rows[count] = first_row + i
                cols[count] = j
                values[count] = block[i, j]
                count += block[i, j] == block[i, j]
    return count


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
