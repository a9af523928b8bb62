"""A fifth of the cells hidden in real tables: error, time, intervals and categories.

python bench/posterior_tables.py [--seeds N] [--no-peers]
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, begin, header, rms, row, timed
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import rlm
from rlm.sklearn import PosteriorImputer


def tables() -> dict[str, pd.DataFrame]:
    found = {path.stem: pd.read_csv(path) for path in sorted((DATA / "tables").glob("*.csv"))}
    for name in ("wine", "breast_cancer", "diabetes"):
        found[name] = pd.DataFrame(getattr(datasets, f"load_{name}")().data).add_prefix("x")
    return found


def standardised(imputer: Any) -> Any:
    """The peers' best setting: their penalties and distances depend on the units."""

    def fill(table: pd.DataFrame) -> np.ndarray:
        centre, spread = table.mean().to_numpy(), table.std().to_numpy()
        return imputer().fit_transform((table.to_numpy() - centre) / spread) * spread + centre

    return fill


def mice_forest(table: pd.DataFrame) -> np.ndarray:
    """Without mean matching, so that it too gives its best guess and not a draw."""
    import miceforest

    kernel = miceforest.ImputationKernel(table, mean_match_candidates=0, random_state=0)
    kernel.mice(5)
    return kernel.complete_data().to_numpy()


IMPUTERS = {
    "IterativeImputer": standardised(IterativeImputer),
    "PosteriorImputer": lambda table: PosteriorImputer().fit_transform(table),
    "KNNImputer": standardised(KNNImputer),
    "miceforest": mice_forest,
}


def hidden_cells(table: pd.DataFrame, seed: int) -> np.ndarray:
    return (np.random.default_rng(seed).random(table.shape) < 0.2) & table.notna().to_numpy()


def trial(table: pd.DataFrame, seed: int, imputers: list[Any]) -> list[tuple[float, float]]:
    """On the numeric columns, which all imputers take."""
    truth = table.select_dtypes("number").astype(float)
    hidden = hidden_cells(truth, seed)
    results = (timed(fill, truth.mask(hidden)) for fill in imputers)
    return [(rms(((x - truth) / truth.std()).to_numpy()[hidden]), t) for x, t in results]


def honesty(table: pd.DataFrame, seed: int) -> tuple[float, float, float]:
    """With all columns: numbers in their 90% interval, and categories right, ours and the mode."""
    hidden, is_number = (
        hidden_cells(table, seed),
        table.dtypes.map(lambda x: x.kind in "if").to_numpy(),
    )
    result, cells = rlm.posterior(holed := table.mask(hidden)), table.to_numpy()
    rows, cols = np.nonzero(hidden & is_number)
    low, high = result.interval(rows, table.columns[cols])
    texts = hidden & ~is_number
    guesses = result.fill(holed), holed.fillna(holed.mode().iloc[0])
    right = (
        np.mean(x.to_numpy()[texts] == cells[texts]) if texts.any() else np.nan for x in guesses
    )
    return np.mean((low <= cells[rows, cols]) & (cells[rows, cols] <= high)), *right


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--no-peers", action="store_true", help="only IterativeImputer")
    options = parser.parse_args()
    names, seeds, ratios = (
        list(IMPUTERS)[: 2 if options.no_peers else None],
        range(options.seeds),
        [],
    )
    begin()
    header("table", *names, "in the 90% interval", "categories right", "by the mode")
    for name, table in tables().items():
        results = np.mean([trial(table, x, [IMPUTERS[y] for y in names]) for x in seeds], axis=0)
        shares = np.mean([honesty(table, x) for x in seeds], axis=0)
        cells = [f"{error:.3f} in {seconds:.2f} s" for error, seconds in results]
        row(name, *cells, *("" if np.isnan(x) else f"{x:.1%}" for x in shares))
        ratios.append(results / results[0])
    means = np.exp(np.mean(np.log(ratios), axis=0))
    row("geometric mean of the ratios", *(f"{x:.3f} in {y:.2f}" for x, y in means), "", "", "")


if __name__ == "__main__":
    main()
