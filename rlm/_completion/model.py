"""The result of a completion."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rlm import _checks
from rlm._core.sampling import sample
from rlm._memory import require_memory
from rlm._solvers.report import Report
from rlm._threads import thread_count, threads_for
from rlm._typing import Floats


@dataclass(frozen=True, eq=False, repr=False)
class LowRankModel:
    """The matrix `U @ diag(s) @ Vt`, as a thin SVD.

    `s` has one value for each of the `rank` components. Those that the fit does not need are zero.
    """

    U: Floats
    s: Floats
    Vt: Floats
    ridge: float
    report: Report

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.U), self.Vt.shape[1]

    @property
    def rank(self) -> int:
        return len(self.s)

    def predict(
        self, rows: ArrayLike, cols: ArrayLike, *, clip: tuple[float | None, float | None] | None = None
    ) -> Any:
        """The values at the pairs `(rows, cols)`, which broadcast. `clip` is `(lowest, highest)`."""
        bounds = _checks.bounds("clip", clip)
        i, _ = _checks.positions("rows", rows, self.shape[0])
        j, _ = _checks.positions("cols", cols, self.shape[1])
        try:
            shape = np.broadcast_shapes(i.shape, j.shape)
        except ValueError:
            raise ValueError(
                f"rows and cols must have equal lengths, not the shapes {i.shape} and {j.shape}"
            ) from None
        require_memory(24.0 * np.prod(shape, dtype=float), "these predictions", "ask for fewer at once")
        i, j = (np.ascontiguousarray(np.broadcast_to(x, shape), np.int64).ravel() for x in (i, j))
        left, right = np.ascontiguousarray(self.U), np.ascontiguousarray(self.Vt.T)
        values = sample(left, self.s, right, i, j, threads_for(len(i) * self.rank, thread_count()))
        if clip is not None:
            np.clip(values, *bounds, out=values)
        return values.reshape(shape)[()]

    def to_dense(self) -> Floats:
        """Every prediction. Refused if the matrix would not fit in memory."""
        m, n = self.shape
        require_memory(8.0 * m * n, f"a dense {m:,} × {n:,} matrix", "use predict for the cells you need")
        return (self.U * self.s) @ self.Vt

    def __repr__(self) -> str:
        m, n = self.shape
        used = int(np.count_nonzero(self.s))
        rank = f"rank {self.rank}" + (f" ({used} in use)" if used < self.rank else "")
        return f"LowRankModel: {m:,} × {n:,}, {rank}, ridge {self.ridge:.4g}\n{self.report}"
