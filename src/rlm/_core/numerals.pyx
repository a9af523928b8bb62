"""Tells the commonest spellings of numbers apart, which spares most cells a regular expression."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t

cdef extern from "Python.h":
    const char *PyUnicode_AsUTF8AndSize(object text, Py_ssize_t *size) except NULL
    bint PyUnicode_IS_ASCII(object text)

cdef enum:
    OTHER, EMPTY, YEAR, WHOLE, FRACTION
    LONGEST_WHOLE = 18  # digits


cdef inline bint is_digit(char c) noexcept nogil:
    return c'0' <= c <= c'9'


cdef uint8_t spelling(const char *at, Py_ssize_t size) noexcept nogil:
    """A NUL follows the text."""
    cdef const char *end = at + size
    cdef bint is_negative = at[0] == c'-', has_fraction = False
    cdef const char *first = at + is_negative
    cdef int64_t whole = 0
    if size == 0:
        return EMPTY
    at = first
    while is_digit(at[0]) and at - first < LONGEST_WHOLE:
        whole = 10 * whole + (at[0] - c'0')
        at += 1
    if at == first:
        return OTHER
    if at == end:
        if first[0] == c'0' and size > 1:
            return OTHER
        return YEAR if 1800 < whole < 2200 and not is_negative else WHOLE
    if at[0] != c'.' and at[0] != c',':
        return OTHER
    at += 1
    while is_digit(at[0]):
        has_fraction |= at[0] != c'0'
        at += 1
    return FRACTION if at == end and has_fraction else OTHER


def spellings(list texts):
    """For each text: 1 if it is empty, 2 for a year, 3 for another integer, and 4 for a fraction.

    Anything else gets 0, and so does a number with more than digits, a minus and a decimal mark.
    """
    cdef uint8_t[::1] found = np.zeros(len(texts), np.uint8)
    cdef const char *data
    cdef Py_ssize_t i, size
    for i in range(len(texts)):
        text = <str?>texts[i]
        if PyUnicode_IS_ASCII(text):
            data = PyUnicode_AsUTF8AndSize(text, &size)
            found[i] = spelling(data, size)
    return np.asarray(found)
