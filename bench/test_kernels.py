"""Kernel timings, on two threads. The list at the end is in nanoseconds an entry.

pytest bench/test_kernels.py
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytest

from rlm._core.blocks import Blocks
from rlm._core.dispatch import padded
from rlm._core.reduced import ReducedSystem
from rlm._core.sampling import residual_gradient
from rlm._core.tangent import normal_product
from rlm._data.triplets import checked_triplets
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.sorting import sort_entries
from rlm._runtime.blas import solving
from rlm.datasets import planted_matrix

SIDE, ENTRIES = 15_000, 2_000_000


@pytest.fixture(scope="module")
def table(request: pytest.FixtureRequest) -> Iterator[list[str]]:
    lines: list[str] = []
    yield lines
    with request.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
        print("\n" + "\n".join(lines))


@pytest.fixture(scope="module", params=[5, 10, 32, 100])
def problem(request: pytest.FixtureRequest) -> tuple[Dataset, int]:
    planted = planted_matrix((SIDE, SIDE), 1, ENTRIES / (2 * SIDE))
    return sort_entries(checked_triplets(planted.triplets), request.param, 2), request.param


def kernel(name: str, dataset: Dataset, rank: int, dtype: type) -> Callable[[], Any]:
    rng, ones, by_row = np.random.default_rng(0), np.ones(rank), dataset.by_row
    left, right, step = (padded(rng.standard_normal((SIDE, rank)), dtype) for _ in range(3))
    system = ReducedSystem(
        by_row, dataset.by_col, left, right, Blocks(by_row, right, ones, ones), ones
    )
    return {
        "residual": lambda: residual_gradient(by_row, left, right),
        "tangent product": lambda: normal_product(by_row, left, step, right, step),
        "gram blocks": lambda: Blocks(by_row, right, ones, ones),
        "reduced product": lambda: system.product(step),
    }[name]


@pytest.mark.benchmark(max_time=0.2, min_rounds=3)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["residual", "tangent product", "gram blocks", "reduced product"])
def test_kernel(
    benchmark: Any, problem: tuple[Dataset, int], table: list[str], name: str, dtype: type
) -> None:
    dataset, rank = problem
    with solving():
        benchmark(kernel(name, dataset, rank, dtype))
    benchmark.extra_info["ns_an_entry"] = cost = 1e9 * benchmark.stats["min"] / dataset.size
    table.append(f"rank {rank:3}  {name:16} {dtype.__name__}  {cost:6.1f} ns an entry")
