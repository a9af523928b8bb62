"""Problems with a known answer, for tests, demos and benchmarks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rlm import _checks
from rlm._core.sampling import sample
from rlm._manifolds import segre
from rlm._runtime.memory import require_memory
from rlm._typing import Floats, Integers, Seed

__all__ = ["PlantedMatrix", "PlantedTensor", "planted_matrix", "planted_tensor"]


class _ThinSVD(Protocol):
    @property
    def U(self) -> Floats: ...
    @property
    def s(self) -> Floats: ...
    @property
    def Vt(self) -> Floats: ...


@dataclass(frozen=True, eq=False)
class PlantedMatrix:
    """The result of `planted_matrix`: the matrix ``left @ right.T``, and a sample of its entries.

    Attributes
    ----------
    left : ndarray of shape (m, rank)
        The rows' factor.
    right : ndarray of shape (n, rank)
        The columns' factor.
    rows, cols : ndarray of shape (n_entries,)
        The sample's positions, from 0, in random order. No pair is repeated.
    values : ndarray of shape (n_entries,)
        The sample's values, with any noise.
    triplets : tuple of ndarray
        ``(rows, cols, values)``, as `rlm.complete` takes them.
    shape : tuple of int
        ``(m, n)``.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> planted = rlm.datasets.planted_matrix((40, 30), 2, 4)
    >>> whole = planted.left @ planted.right.T
    >>> np.allclose(whole[planted.rows, planted.cols], planted.values)
    True
    >>> model = rlm.complete(planted.triplets, 2, ridge=0, biases=False)
    >>> planted.error(model) < 1e-6
    True
    """

    left: Floats
    right: Floats
    rows: Integers
    cols: Integers
    values: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def triplets(self) -> tuple[Integers, Integers, Floats]:
        return self.rows, self.cols, self.values

    def error(self, model: _ThinSVD) -> float:
        """Measure a model's error over the whole matrix, which is never formed.

        Parameters
        ----------
        model : LowRankModel
            Or anything with `U`, `s` and `Vt`. Only those count: offsets and column scales do not.

        Returns
        -------
        float
            The Frobenius distance from ``U * s @ Vt`` to the matrix, over the matrix's norm.
        """

        def norm(left: Floats, right: Floats) -> float:
            return float(np.linalg.norm(np.linalg.qr(left).R @ np.linalg.qr(right).R.T))

        difference = np.hstack([model.U * model.s, self.left]), np.hstack([model.Vt.T, -self.right])
        return norm(*difference) / norm(self.left, self.right)


def planted_matrix(
    shape: tuple[int, int],
    rank: int,
    oversampling: float,
    *,
    condition: float | None = None,
    noise: float = 0.0,
    power_law: float = 0.0,
    min_entries: int | None = None,
    seed: Seed = 0,
) -> PlantedMatrix:
    """Make a random matrix of low rank, and sample its entries.

    Parameters
    ----------
    shape : tuple of int
        The numbers of rows and of columns, ``(m, n)``.
    rank : int
        The rank, at most the shorter side.
    oversampling : float
        The number of entries for each of the ``rank * (m + n - rank)`` degrees of freedom.
    condition : float, optional
        The ratio of the largest singular value to the smallest, with the rest spaced evenly on a
        log scale. By default the factors are standard normal.
    noise : float, default 0.0
        The standard deviation of Gaussian noise, relative to the sample's root mean square.
    power_law : float, default 0.0
        If above 0, about half of the entries fall in rows and columns drawn by Zipf's law with this
        exponent. The rest are uniform.
    min_entries : int, optional
        The fewest entries in any row or column. The default is the rank.
    seed : int or numpy.random.Generator, default 0
        For the factors, the positions and the noise.

    Returns
    -------
    PlantedMatrix
        The factors and the sample.

    Examples
    --------
    At rank 2 there are 136 degrees of freedom in this shape:

    >>> import rlm
    >>> planted = rlm.datasets.planted_matrix((40, 30), 2, 3)
    >>> planted.shape, len(planted.values)
    ((40, 30), 408)
    """
    m, n = (_checks.integer("each side of shape", side, 1) for side in shape)
    if _checks.integer("rank", rank, 1) > min(m, n):
        raise ValueError(f"rank must be at most {min(m, n)}, the shorter side, not {rank}")
    least = rank if min_entries is None else _checks.integer("min_entries", min_entries, 0)
    freedom = rank * (m + n - rank)
    count = round(_checks.number("oversampling", oversampling, positive=True) * freedom)
    if not max(1, least * max(m, n)) <= count <= m * n:
        raise ValueError(
            f"oversampling {oversampling} means {count:,} entries, but this shape and min_entries "
            f"need {max(1, least * max(m, n)):,} to {m * n:,}; change one of them"
        )
    require_memory(64 * count + 24 * rank * (m + n), "this sample", "ask for a smaller one")
    rng = _checks.generator(seed)

    left, right = rng.standard_normal((m, rank)), rng.standard_normal((n, rank))
    if condition is not None:
        spectrum = np.geomspace(1, 1 / _checks.number("condition", condition, positive=True), rank)
        left = np.ascontiguousarray(np.linalg.qr(left)[0] * spectrum * np.sqrt(m))
        right = np.ascontiguousarray(np.linalg.qr(right)[0] * np.sqrt(n))
    cells = _draw_cells(m, n, count, _checks.number("power_law", power_law), rng)
    rows, cols = np.divmod(_with_full_lines(cells, m, n, least, rng), n)
    values = sample(left, np.ones(rank), right, rows, cols, 1)
    if _checks.number("noise", noise):
        values += noise * np.sqrt(np.mean(values**2)) * rng.standard_normal(count)
    return PlantedMatrix(left, right, rows, cols, values)


def _draw_cells(m: int, n: int, count: int, exponent: float, rng: np.random.Generator) -> Integers:
    if not exponent and 4 * count > m * n:
        return rng.choice(m * n, count, replace=False)

    def zipf(size: int, draws: int) -> Integers:
        shares = np.cumsum(np.arange(1.0, size + 1) ** -exponent)
        return np.asarray(np.searchsorted(shares, rng.random(draws) * shares[-1]))

    cells = np.empty(0, np.int64)
    while missing := count - len(cells):
        skewed = missing // 2 if exponent else 0
        uniform = rng.integers(m * n, size=missing - skewed)
        new = np.concatenate([uniform, zipf(m, skewed) * n + zipf(n, skewed)])
        new.sort()
        cells = np.concatenate([cells, new])
        cells.sort(kind="stable")  # a merge of two sorted runs
        cells = cells[np.append(True, cells[1:] != cells[:-1])]
    rows, cols = np.divmod(rng.permutation(cells), n)
    return np.asarray(rng.permutation(m)[rows] * n + rng.permutation(n)[cols])


def _with_full_lines(
    cells: Integers, m: int, n: int, least: int, rng: np.random.Generator
) -> Integers:
    """Moves entries from lines that can spare them to lines with fewer than `least`."""
    for _ in range(200 + 50 * least):
        rows, cols = np.divmod(cells, n)
        per_row, per_col = np.bincount(rows, minlength=m), np.bincount(cols, minlength=n)
        short_rows, short_cols = np.flatnonzero(per_row < least), np.flatnonzero(per_col < least)
        if len(short_rows) + len(short_cols) == 0:
            return cells
        wanted = [
            short_rows * n + rng.integers(n, size=len(short_rows)),
            rng.integers(m, size=len(short_cols)) * n + short_cols,
        ]
        new = np.setdiff1d(np.concatenate(wanted), cells)
        spare = np.flatnonzero((per_row[rows] > least) & (per_col[cols] > least))
        if len(spare) < len(new):
            spare = np.arange(len(cells))
        cells[rng.choice(spare, len(new), replace=False)] = new
    raise ValueError(
        f"found no sample with {least} entries in every row and column; "
        "raise oversampling or lower min_entries"
    )


@dataclass(frozen=True, eq=False)
class PlantedTensor:
    """The result of `planted_tensor`: a tensor, and the terms that it was made from.

    Attributes
    ----------
    tensor : ndarray
        The sum of the terms, which has norm 1, plus any noise. Missing cells are NaN.
    weights : ndarray of shape (rank,)
        The terms' norms, in no order.
    factors : list of ndarray
        For each mode, a matrix of shape (side, rank) whose columns have unit norm.

    Examples
    --------
    The fit leaves most of the noise out:

    >>> import rlm
    >>> planted = rlm.datasets.planted_tensor((8, 7, 6), 2, noise=0.01)
    >>> planted.error(rlm.cp(planted.tensor, 2)) < 0.005
    True
    """

    tensor: Floats
    weights: Floats
    factors: list[Floats]

    def error(self, result: tuple[Floats, Sequence[Floats]]) -> float:
        """Measure a decomposition's error over all cells, the missing ones too.

        Parameters
        ----------
        result : CPDecomposition or tuple
            Any pair ``(weights, factors)``.

        Returns
        -------
        float
            The Frobenius distance from its sum to the tensor without noise, whose norm is 1.
        """
        difference = segre.to_dense(*result) - segre.to_dense(self.weights, self.factors)
        return float(np.linalg.norm(difference))


def planted_tensor(
    shape: Sequence[int],
    rank: int,
    *,
    difficulty: float | None = None,
    inner: int = 3,
    noise: float = 0.0,
    missing: float = 0.0,
    seed: Seed = 0,
) -> PlantedTensor:
    """Make a random tensor of low rank and norm 1, perhaps with noise and missing cells.

    Parameters
    ----------
    shape : sequence of int
        Three or more sides.
    rank : int
        The number of terms.
    difficulty : float, optional
        The s of Model 2 in Breiding and Vannieuwenhoven (SIOPT 2018), where a larger s makes the
        terms more alike. Each factor is then N (10^((2 − s)/2) I + X Yᵀ) diag(1, …, 5), with
        standard normal N, X and Y, and a geometric diagonal. By default each factor is just N.
    inner : int, default 3
        The number of columns of X and Y. It matters only with a `difficulty`.
    noise : float, default 0.0
        The Frobenius norm of the Gaussian noise that is added.
    missing : float, default 0.0
        The probability, below 1, that a cell is NaN.
    seed : int or numpy.random.Generator, default 0
        For the factors, the noise and the missing cells.

    Returns
    -------
    PlantedTensor
        The tensor and its terms.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> planted = rlm.datasets.planted_tensor((5, 4, 3), 2)
    >>> print(planted.tensor.shape, f"{np.linalg.norm(planted.tensor):.4f}")
    (5, 4, 3) 1.0000
    """
    sides = tuple(_checks.integer("each side of shape", side, 1) for side in shape)
    if len(sides) < 3:
        raise ValueError(f"shape must have 3 or more sides, not {len(sides)}")
    if _checks.number("missing", missing) >= 1:
        raise ValueError(f"missing is a share of the cells, so it must be below 1, not {missing}")
    rank, inner = _checks.integer("rank", rank, 1), _checks.integer("inner", inner, 1)
    require_memory(24.0 * math.prod(sides) + 8 * rank**2, "this tensor", "ask for a smaller one")
    rng, factors = _checks.generator(seed), []
    for side in sides:
        factor = rng.standard_normal((side, rank))
        if difficulty is not None:
            x, y = rng.standard_normal((2, rank, inner))
            mixing = 10 ** (1 - _checks.number("difficulty", difficulty) / 2) * np.eye(rank)
            factor = factor @ (mixing + x @ y.T) * np.geomspace(1, 5, rank)
        factors.append(factor)
    terms = segre.from_factors(factors)
    tensor = segre.to_dense(terms.weights, terms.factors)
    tensor /= (norm := np.linalg.norm(tensor))
    if _checks.number("noise", noise):
        errors = rng.standard_normal(sides)
        errors *= noise / np.linalg.norm(errors)
        tensor += errors
    if missing:
        tensor[rng.random(sides) < missing] = np.nan
    return PlantedTensor(tensor, terms.weights / norm, terms.factors)
