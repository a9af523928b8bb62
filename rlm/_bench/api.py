"""`rlm.race`: the public boundary, where arguments are checked."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from rlm import _checks, datasets
from rlm._bench import summary
from rlm._bench.plan import Plan
from rlm._bench.problems import Data
from rlm._bench.race import race as run_race
from rlm._bench.results import Results
from rlm._data.duplicates import without_duplicates
from rlm._data.inputs import labelled
from rlm._optimize.settings import DEFAULT_TOL
from rlm._pickles import Picklable, State
from rlm._runtime.threads import thread_count
from rlm._storage.files import PathLike
from rlm._tensors.cells import listed_cells
from rlm._tensors.inputs import checked_array


class RaceResults(Picklable):
    """The result of `race`. Printed, it is a table with a line for each method.

    Attributes
    ----------
    runs : list of dict
        One for each method and seed, with the keys ``method``, ``seed``, ``converged``,
        ``status``, ``message``, ``iterations``, ``seconds``, ``cost``, ``grad_norm``, ``error``
        and ``curve``. The status names the test that the run met, or why it failed.

    Examples
    --------
    >>> import rlm
    >>> planted = rlm.datasets.planted_matrix((40, 30), 2, 4)
    >>> results = rlm.race(planted, ["rlm", "rcg"], seeds=1)
    >>> [(run["method"], run["status"]) for run in results.runs]
    [('rlm', 'exact_fit'), ('rcg', 'exact_fit')]
    >>> results.save("race.json")
    """

    def __init__(self, _results: Results) -> None:
        self._results = _results
        self.runs: list[dict[str, Any]] = [x.keyed() for x in _results.runs]

    def save(self, path: PathLike) -> None:
        """Write the race as JSON, in the format of ``rlm bench --output``.

        Parameters
        ----------
        path : str or os.PathLike
            The file, which is written whole or not at all.
        """
        self._results.save(path)

    def _state(self) -> State:
        return {"json": self._results.to_json()}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(Results.from_json(state["json"]))

    def __repr__(self) -> str:
        return summary.table(self._results)


def race(
    problem: Any,
    methods: Mapping[str, Any] | Iterable[Any],
    *,
    rank: int | None = None,
    seeds: int | Iterable[int] = 3,
    start: str = "own",
    held_out: float = 0.1,
    tol: float = DEFAULT_TOL,
    cost_target: float | None = None,
    grad_target: float | None = None,
    max_iter: int | None = None,
    max_time: float = 10.0,
    progress: bool | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> RaceResults:
    """Time solvers on plain least squares for a matrix or a tensor, under the same stopping tests.

    A solver that raises an error or overruns loses that run, and the race goes on.

    Parameters
    ----------
    problem : PlantedMatrix, PlantedTensor or data
        From `rlm.datasets`; or a matrix as `complete` takes it, or a tensor as `cp` does. A
        DataFrame is a matrix.
    methods : dict or list
        Each is the name of a method of `complete` or `cp`; "pymanopt" or "cmfrec" for a matrix, or
        "tensorly" for a tensor; or a function ``solve(task, record)``. A dict gives each the name
        that it has in the table.

        The function reads ``task.rows``, ``cols``, ``values``, ``shape``, ``rank`` and ``start``,
        and calls ``record(left, right)`` at each iterate. That stops the clock, measures
        ``left @ right.T``, and returns true when the run should end. For a tensor,
        ``task.indices`` has an array for each mode, and `record` takes a factor for each.
    rank : int, optional
        The rank of every fit. By default it is a planted problem's own; data needs one.
    seeds : int or iterable of int, default 3
        How many runs each method makes, or their seeds. A seed picks the start and the held-out
        entries.
    start : {"own", "random", "refined"}, default "own"
        Whether each method makes its own start, or begins at a random one. For a matrix all share
        that, and "refined" improves it by steepest descent first.
    held_out : float, default 0.1
        The share of data that is hidden from the solvers, to measure their error.
    tol : float, default 1e-10
        A run succeeds when the residual is this share of the data, or when a full step would gain
        less than this share of the cost.
    cost_target, grad_target : float, optional
        Absolute bounds on the cost and on the Riemannian gradient's norm. They take the place of
        `tol`, and meeting either is a success.
    max_iter : int, optional
        The most iterations of each run. The default is a million.
    max_time : float, default 10.0
        The most seconds of each run.
    progress : bool, optional
        Whether to show a bar on standard error. By default it shows on a terminal.
    seed : int, default 0
        The first seed, if `seeds` is a count.
    threads : int, optional
        The threads that each solver, and its BLAS, may use. The default is as for `complete`.

    Returns
    -------
    RaceResults
        Print it for a table, or draw it with `rlm.plot.race` and `rlm.plot.performance_profile`.

    Examples
    --------
    >>> import rlm
    >>> def idle(task, record):
    ...     record(*task.start)
    >>> planted = rlm.datasets.planted_matrix((40, 30), 2, 4)
    >>> results = rlm.race(planted, {"ours": "rlm", "mine": idle}, seeds=1)
    >>> [run["converged"] for run in results.runs]
    [True, False]
    """
    data, description, is_tensor, own_rank = _checked_problem(problem)
    if rank is None and own_rank is None:
        raise ValueError("a race on data needs its rank, which the rivals cannot choose")
    if isinstance(seeds, Iterable):
        listed = list(seeds)
    else:
        first = _checks.integer("seed", seed, 0)
        listed = list(range(first, first + _checks.integer("seeds", seeds, 1)))
    if not listed:
        raise ValueError("seeds is empty; give a count, or at least one seed")
    plan = Plan(
        rank=_checks.integer("rank", own_rank if rank is None else rank, 1),
        source=description,
        tensor=is_tensor,
        held_out=_checks.number("held_out", held_out),
        start=start,
        tol=_checks.number("tol", tol),
        cost_target=None if cost_target is None else _checks.number("cost_target", cost_target),
        grad_target=None if grad_target is None else _checks.number("grad_target", grad_target),
        max_iter=Plan.max_iter if max_iter is None else _checks.integer("max_iter", max_iter, 0),
        max_time=_checks.number("max_time", max_time, positive=True),
        threads=thread_count(threads),
    )
    return RaceResults(run_race(plan, methods, listed, progress=progress, data=data))


def _checked_problem(problem: Any) -> tuple[Data, str, bool, int | None]:
    """The data, its description, whether it is a tensor, and a planted problem's rank."""
    data: Data
    rank = None
    if isinstance(problem, datasets.PlantedMatrix):
        data, shape, rank = problem, tuple(problem.shape), problem.left.shape[1]
    elif isinstance(problem, datasets.PlantedTensor):
        data, shape, rank = problem, problem.tensor.shape, len(problem.weights)
    else:
        data = _checked_data(problem)
        shape = tuple(data.shape)
    kind = "tensor" if len(shape) > 2 else "matrix"
    planted = "planted " if rank else ""
    return data, f"a {planted}{kind} of {' × '.join(map(str, shape))}", len(shape) > 2, rank


def _checked_data(data: Any) -> Any:
    is_listed = isinstance(data, tuple) and len(data) > 3
    if is_listed or getattr(data, "ndim", 2) > 2:
        if (cells := listed_cells(data)) is not None:
            return cells
        array, seen = checked_array(data, None)
        return np.where(True if seen is None else seen, array, np.nan)
    triplets, labels = labelled(data)
    return without_duplicates(triplets, "error", labels)
