"""Loops on several threads. threadpoolctl knows this module by the name of its file."""

import os

from libc.stdint cimport int64_t


cdef extern from "pool.h" nogil:
    void rlm_share(RangeTask task, void *context, int64_t count, int64_t longest, int threads)
    void rlm_dismiss_workers()
    void rlm_forget_workers_at_forks()
    void rlm_limit_workers_by(void (*setter)(int) noexcept nogil)

cdef struct Each:
    Task task
    void *context


cdef void do_one(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Each *each = <Each *>context
    each.task(each.context, begin, thread)


cdef void for_each(Task task, void *context, int64_t count, int threads) noexcept nogil:
    """For large items, of any size: a thread takes one at a time."""
    cdef Each each = Each(task, context)
    rlm_share(do_one, &each, count, 1, threads)


cdef void for_ranges(RangeTask task, void *context, int64_t count, int threads) noexcept nogil:
    """For small items, of like size. Where the ranges end depends on the number of threads."""
    rlm_share(task, context, count, count, threads)


def limit_workers_by(size_t setter):
    """Each worker will call `void setter(int)` at this address with 1, before its next loop."""
    rlm_limit_workers_by(<void (*)(int) noexcept nogil>setter)


def _dismiss_workers():
    rlm_dismiss_workers()


rlm_forget_workers_at_forks()
if hasattr(os, "register_at_fork"):  # Python warns of a fork that other threads live through
    os.register_at_fork(before=_dismiss_workers)
