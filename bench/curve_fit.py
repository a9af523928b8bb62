"""`curve_fit` beside SciPy's on NIST's problems, from both starts: python bench/curve_fit.py

Two fits agree if the values are within 1e-4 of each other, and each covariance within 0.2% of the
product of its two standard errors.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from common import DATA, begin, header, row
from scipy import optimize

import rlm

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import nist


def sigma_of(kind: str, count: int) -> np.ndarray | None:
    deviations = np.linspace(1, 2, count)
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    covariance = np.outer(deviations, deviations) * 0.3**lags
    return {"none": None, "a vector": deviations, "a matrix": covariance}[kind]


def outcome(problem: nist.Problem, start: np.ndarray, sigma: np.ndarray | None) -> str:
    arguments = problem.model, None, problem.targets, start, sigma
    try:
        values, covariance, facts, *_ = optimize.curve_fit(
            *arguments, ftol=1e-15, xtol=1e-15, maxfev=10**5, full_output=True
        )
    except (RuntimeError, ValueError):
        return "SciPy raises"
    our_values, our_covariance, our_facts, *_ = rlm.curve_fit(*arguments, full_output=True)
    errors = np.sqrt(np.diag(covariance))
    if np.allclose(our_values, values, rtol=1e-4, atol=0):
        is_close = np.abs(our_covariance - covariance) <= 2e-3 * np.outer(errors, errors)
        return "agree" if is_close.all() else "covariances differ"
    ratio = np.sum(facts["fvec"] ** 2) / np.sum(our_facts["fvec"] ** 2)
    return "SciPy's cost is higher" if ratio > 1 + 1e-6 else "values differ"


def main() -> None:
    begin()
    header("`sigma`", "agree", "the others")
    for kind in ("none", "a vector", "a matrix"):
        found = defaultdict(list)
        for problem in nist.problems(DATA):
            for start in problem.starts:
                sigma = sigma_of(kind, len(problem.targets))
                found[outcome(problem, start, sigma)].append(problem.name)
        agreeing = len(found.pop("agree"))
        row(kind, f"{agreeing} of 54", "; ".join(f"{x}: {', '.join(y)}" for x, y in found.items()))


if __name__ == "__main__":
    main()
