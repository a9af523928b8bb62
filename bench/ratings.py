"""The default call on real ratings, against cmfrec's and Surprise's defaults and a tuned cmfrec.

python bench/ratings.py [--seed N] [filmtrust] [jester]
"""

import argparse
import itertools
from functools import partial
from typing import Any

import cmfrec
import numpy as np
import pandas as pd
import scipy.sparse as sp
import surprise
from common import DATA, THREADS, begin, header, rms, row, timed

import rlm

FILES = {"filmtrust": "filmtrust.txt", "jester": "jester.npz"}
RANKS = (10, 20, 40)
RIDGES = {False: (3, 10, 30, 100, 300), True: (0.03, 0.1, 0.2, 0.3, 0.5)}  # by `scale_lam`


def split(matrix: sp.coo_matrix, seed: int) -> list[sp.coo_matrix]:
    test = np.random.default_rng(seed).random(matrix.nnz) < 0.1
    return [
        sp.coo_matrix((matrix.data[x], (matrix.row[x], matrix.col[x])), matrix.shape)
        for x in (~test, test)
    ]


def error(model: Any, test: sp.coo_matrix) -> float:
    return rms(model.predict(test.row, test.col) - test.data)


def fit_cmfrec(training: sp.coo_matrix, **settings: Any) -> Any:
    return cmfrec.CMF(
        nthreads=THREADS, verbose=False, precompute_for_predictions=False, **settings
    ).fit(training)


def grid_search(training: sp.coo_matrix) -> Any:
    inner, held = split(training, 1)
    grid = [
        {"k": rank, "scale_lam": scaled, "lambda_": float(ridge)}
        for rank, scaled in itertools.product(RANKS, RIDGES)
        for ridge in RIDGES[scaled]
    ]
    return fit_cmfrec(training, **min(grid, key=lambda x: error(fit_cmfrec(inner, **x), held)))


class SurpriseSVD:
    def __init__(self, training: sp.coo_matrix) -> None:
        frame = pd.DataFrame({"row": training.row, "col": training.col, "value": training.data})
        reader = surprise.Reader(rating_scale=(training.data.min(), training.data.max()))
        ratings = surprise.Dataset.load_from_df(frame, reader).build_full_trainset()
        self._model = surprise.SVD(random_state=0).fit(ratings)

    def predict(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        pairs = zip(rows.tolist(), cols.tolist(), strict=True)
        return np.array([self._model.predict(*pair).est for pair in pairs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FILES))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    begin()
    header("data", "rlm, default", "cmfrec, default", "Surprise SVD, default", "cmfrec, grid of 30")
    for name in options.names:
        entries = rlm.read(DATA / "ratings" / FILES[name], duplicates="mean")
        training, test = split(
            sp.coo_matrix((entries.values, (entries.rows, entries.cols))), options.seed
        )
        fits = partial(rlm.complete, threads=THREADS), fit_cmfrec, SurpriseSVD, grid_search
        results = (timed(fit, training) for fit in fits)
        row(name, *(f"{error(model, test):.4f} in {seconds:.2f} s" for model, seconds in results))


if __name__ == "__main__":
    main()
