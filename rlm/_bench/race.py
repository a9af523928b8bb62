"""Makes the runs that a set of results still lacks."""

import itertools
import os
import sys
import warnings
from collections.abc import Sequence
from time import perf_counter

from rlm import _checks
from rlm._bench.plan import Plan
from rlm._bench.problems import Problems, uninterrupted
from rlm._bench.results import Results, Run
from rlm._runtime.config import configuration
from rlm._storage.files import PathLike

_SAVE_EVERY = 2.0  # seconds
_SETS_THE_PACE = ("rlm", "processor", "vector path")


def race(
    plan: Plan,
    methods: Sequence[str],
    seeds: Sequence[int],
    path: PathLike | None = None,
    progress: bool | None = None,
) -> Results:
    """Goes on from the file at `path`, if there is one, and keeps that up to date."""
    for method in methods:
        _checks.choice("each method", method, plan.methods)
    results = Results.load(path) if path and os.path.isfile(path) else Results(plan, [], [])
    for name in plan.differences(results.plan):
        raise ValueError(
            f"{path} holds runs with {name} = {getattr(results.plan, name)}, not "
            f"{getattr(plan, name)}; ask for the same, or name another file"
        )
    results.methods = list(dict.fromkeys(methods))
    results.seeds = list(dict.fromkeys(_checks.integer("each seed", x, 0) for x in seeds))
    if results.missing():
        problems = Problems(plan)
        _claim(results, problems.digest, path)
        with warnings.catch_warnings(action="ignore"):  # the table tells of each failure
            _run_missing(results, problems, path, progress)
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
    results: Results, problems: Problems, path: PathLike | None, progress: bool | None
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
                if method in cold:  # a first call pays for imports and threads
                    uninterrupted(problem.solve(method=method, max_iter=1, max_time=0.2))
                    cold.remove(method)
                result = uninterrupted(problem.solve(method=method, **plan.limits))
                results.runs.append(Run.of(method, seed, result.report, problem.error(result)))
                bar.update()
                if path and perf_counter() > saved:
                    results.save(path)
                    saved = perf_counter() + _SAVE_EVERY * (result.report.seconds < 0.1)
    finally:
        bar.close()
        if path and results.runs:
            results.save(path)
