"""Makes the runs that a set of results still lacks."""

import itertools
import os
import sys
import warnings
from collections.abc import Sequence
from time import perf_counter
from typing import Any

from rlm import _checks
from rlm._bench.entrants import Entrant, entrant_for, named
from rlm._bench.outsider import run_outsider
from rlm._bench.plan import Plan
from rlm._bench.problems import Data, Problem, Problems
from rlm._bench.results import Results, Run
from rlm._optimize.report import uninterrupted
from rlm._runtime.config import configuration
from rlm._storage.files import PathLike

_SAVE_EVERY = 2.0  # seconds
_SETS_THE_PACE = ("rlm", "processor", "vector path")


def race(
    plan: Plan,
    methods: Any,
    seeds: Sequence[int],
    path: PathLike | None = None,
    progress: bool | None = None,
    data: Data | None = None,
    retries: bool = False,
) -> Results:
    """Goes on from the file at `path`, if there is one, and keeps that up to date.

    `methods` is as for `rlm.race`. `data` takes the place of the plan's source. With `retries`,
    the runs that ended in an error are made again.
    """
    by_name = named(methods)
    results = Results.load(path) if path and os.path.isfile(path) else Results(plan, [], [])
    for name in plan.differences(results.plan):
        raise ValueError(
            f"{path} holds runs with {name} = {getattr(results.plan, name)}, not "
            f"{getattr(plan, name)}; ask for the same, or name another file"
        )
    results.methods = list(by_name)
    results.seeds = list(dict.fromkeys(_checks.integer("each seed", x, 0) for x in seeds))
    if retries:
        asked = {(x, y) for x in results.seeds for y in results.methods}
        results.runs = [
            x for x in results.runs if x.status != "error" or (x.seed, x.method) not in asked
        ]
    if results.missing():
        entrants = {
            x: entrant_for(by_name[x], plan)
            for x in dict.fromkeys(name for _, name in results.missing())
        }
        problems = Problems(plan, data)
        _claim(results, problems.digest, path)
        with warnings.catch_warnings(action="ignore"):  # the table tells of each failure
            _run_missing(results, entrants, problems, path, progress)
    return results


def _claim(results: Results, digest: str, path: PathLike | None) -> None:
    """New runs must be comparable with the old ones."""
    now = configuration() | {"threads": str(results.plan.threads)}
    if not results.runs:
        results.environment, results.digest = now, digest
    if digest != results.digest:
        raise ValueError(f"{results.plan.source} has changed since {path}; name another file")
    for name in _SETS_THE_PACE:
        if (then := results.environment.get(name)) != now[name]:
            raise ValueError(
                f"{path} was timed with the {name} {then}, and this is {now[name]}, so the times "
                "would not compare; name another file"
            )


def _run_missing(
    results: Results,
    entrants: dict[str, Entrant],
    problems: Problems,
    path: PathLike | None,
    progress: bool | None,
) -> None:
    from tqdm import tqdm

    plan, missing, saved = results.plan, results.missing(), perf_counter()
    total, cold = len(results.methods) * len(results.seeds), set(results.methods)
    hidden = None if progress is None else not progress
    bar = tqdm(
        total=total, initial=total - len(missing), unit="run", file=sys.stderr, disable=hidden
    )
    try:
        for seed, pairs in itertools.groupby(missing, lambda pair: pair[0]):
            bar.set_description_str(f"seed {seed}")
            problem = problems.of(seed)
            for _, method in pairs:
                bar.set_description_str(f"seed {seed}, {method}")
                entrant = entrants[method]
                if isinstance(entrant, str):
                    if method in cold:  # a first call pays for imports and threads
                        uninterrupted(problem.solve(method=entrant, max_iter=1, max_time=0.2))
                        cold.remove(method)
                    run = _run_ours(method, entrant, problem, plan, seed)
                else:
                    run = run_outsider(method, entrant, problem, plan, seed)
                results.runs.append(run)
                bar.update()
                if path and perf_counter() > saved:
                    results.save(path)
                    saved = perf_counter() + _SAVE_EVERY * (run.seconds < 0.1)
    finally:
        bar.close()
        if path and results.runs:
            results.save(path)


def _run_ours(name: str, method: str, problem: Problem, plan: Plan, seed: int) -> Run:
    result = uninterrupted(problem.solve(method=method, **plan.limits))
    return Run.of(name, seed, result.report, problem.error_of(problem.factors_of(result)))
