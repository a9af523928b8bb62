"""A fifth of the cells hidden in scikit-learn's tables: error on standardised columns, and time.

python bench/imputers.py [--seeds N]
"""

import argparse

import numpy as np
from common import begin, header, rms, row, timed
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer

from rlm.sklearn import LowRankImputer

IMPUTERS = LowRankImputer, IterativeImputer, KNNImputer, SimpleImputer


def trial(truth: np.ndarray, seed: int) -> list[tuple[float, float]]:
    hidden = np.random.default_rng(seed).random(truth.shape) < 0.2
    results = (timed(x().fit_transform, np.where(hidden, np.nan, truth)) for x in IMPUTERS)
    return [
        (rms(((filled - truth) / truth.std(axis=0))[hidden]), seconds)
        for filled, seconds in results
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    begin()
    header(
        "table", "units", "LowRankImputer", "IterativeImputer", "KNNImputer", "mean", "worst ratio"
    )
    for name in ("wine", "breast_cancer", "digits"):
        raw = getattr(datasets, f"load_{name}")().data
        raw = raw[:, raw.std(axis=0) > 1] if name == "digits" else raw
        for units, truth in (
            ("standardised", (raw - raw.mean(axis=0)) / raw.std(axis=0)),
            ("raw", raw),
        ):
            results = np.array([trial(truth, seed) for seed in seeds])
            cells = [f"{error:.3f} in {seconds:.2f} s" for error, seconds in results.mean(axis=0)]
            row(name, units, *cells, f"{max(results[:, 0, 0] / results[:, 1, 0]):.3f}")


if __name__ == "__main__":
    main()
