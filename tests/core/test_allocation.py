"""The larger arrays are cut from shared regions. None may touch another, or keep memory forever."""

import mmap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rlm._core.memory import aligned_empty, release_spare

MEGABYTE = 1 << 20
STATM = Path("/proc/self/statm")

needs_regions = pytest.mark.skipif(
    not (hasattr(mmap, "MADV_HUGEPAGE") and STATM.exists()), reason="only Linux uses regions"
)


def marked(size, mark):
    """Only every thousandth byte and the last are written, which keeps the tests quick."""
    array = aligned_empty(1, size, np.uint8)[0]
    array[::1000] = array[-1] = mark
    return array


def still_has(array, mark):
    return (array[::1000] == mark).all() and array[-1] == mark


def resident_megabytes():
    return int(STATM.read_text("ascii").split()[1]) * mmap.PAGESIZE / MEGABYTE


SIZES = st.integers(1, 5 * MEGABYTE) | st.sampled_from([MEGABYTE, 2 * MEGABYTE, 50 * MEGABYTE])


@settings(max_examples=15, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 8), SIZES, st.booleans()), min_size=10, max_size=30))
def test_arrays_keep_their_contents_while_others_come_and_go(steps):
    alive = {}
    for mark, size, releases in steps:
        alive[mark] = array = marked(size, mark)
        assert array.ctypes.data % 64 == 0
        assert sum(np.shares_memory(array, other) for other in alive.values()) == 1
        if releases:
            release_spare()
        assert all(still_has(other, its_mark) for its_mark, other in alive.items())


def test_threads_may_allocate_and_release_at_once():
    def work(mark):
        for size in np.random.default_rng(mark).integers(MEGABYTE // 4, 5 * MEGABYTE, 30):
            array = marked(size, mark)
            release_spare()
            assert still_has(array, mark)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(1, 5)))


@needs_regions
def test_arrays_of_another_size_reuse_freed_memory():
    release_spare()
    before = resident_megabytes()
    for megabytes in range(20, 40, 2):
        marked(megabytes * MEGABYTE, 1)
    assert resident_megabytes() - before < 100  # all of them together have 290


@needs_regions
def test_a_small_survivor_does_not_hold_on_to_its_neighbours_memory():
    release_spare()
    before = resident_megabytes()
    neighbours = [marked(40 * MEGABYTE, 1) for _ in range(2)]
    survivor = marked(MEGABYTE, 2)
    assert resident_megabytes() - before > 60
    del neighbours
    release_spare()
    assert resident_megabytes() - before < 20
    assert still_has(survivor, 2)


@needs_regions
def test_a_giant_array_is_given_back_at_once():
    release_spare()
    before = resident_megabytes()
    marked(200 * MEGABYTE, 1)
    assert resident_megabytes() - before < 20
