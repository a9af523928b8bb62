"""The default call on random and on real tables: the yardstick for any change to it.

python bench/sweep.py [--tune] [--seeds N] [--tables N] [--worst N] [random] [real]

Half of the seeds and of the tables are set aside. Tune with --tune, on the other half alone, and
publish only what this prints without it. *Regret* is our error over a well-informed user's.
"""

import argparse

import numpy as np
import real_tables
from common import begin, header, row, timed
from random_tables import informed_error, random_case
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import rlm

FIRST_SEED_SET_ASIDE = 1_050_000
MASKS = 3
ROUNDING = 1e-6


def geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(values))))


def on_random_tables(set_aside: bool, count: int, worst: int) -> None:
    first = FIRST_SEED_SET_ASIDE if set_aside else 0
    found = []
    for case in map(random_case, range(first, first + count)):
        model, seconds = timed(rlm.complete, case.table)
        filled = model.to_dense()
        # An exact fit is right about its error if both are rounding.
        estimate = max(model.validation_rmse or 0, ROUNDING) / max(
            case.error_to_expect(filled), ROUNDING
        )
        found.append((case.error(filled) / informed_error(case), estimate, seconds, case.label))
    regrets, estimates, seconds = np.array([x[:3] for x in found]).T
    header(
        "tables",
        "regret: median",
        "geometric mean",
        "above 2",
        "above 10",
        "estimate within 2×",
        "mean time",
    )
    row(
        count,
        f"{np.median(regrets):.2f}",
        f"{geometric_mean(np.minimum(regrets, 1000)):.2f}",
        f"{np.mean(regrets > 2):.1%}",
        f"{np.mean(regrets > 10):.1%}",
        f"{np.mean(np.abs(np.log2(estimates)) < 1):.1%}",
        f"{seconds.mean():.2f} s",
    )
    for regret, estimate, _, label in sorted(found, reverse=True)[:worst]:
        print(f"{label}: regret {regret:.1f}, validation_rmse over the true error {estimate:.2f}")


def on_real_tables(set_aside: bool, count: int, worst: int) -> None:
    """A table's error is the root mean square over its masks."""
    found = []
    for name, truth in real_tables.real_tables(set_aside, count):
        squares, seconds = np.zeros(2), np.zeros(2)
        for table in (real_tables.with_gaps(truth, seed) for seed in range(MASKS)):
            fills = [
                timed(lambda x: rlm.complete(x).fill(x), table),
                timed(IterativeImputer().fit_transform, table),
            ]
            squares += [real_tables.error(filled, truth, table) ** 2 for filled, _ in fills]
            seconds += [time for _, time in fills]
        found.append((np.sqrt(squares[0] / squares[1]), *seconds / MASKS, name, truth.shape))
    ratios, ours, theirs = np.array([x[:3] for x in found]).T
    header(
        "tables",
        "error ratio: geometric mean",
        "median",
        "worst",
        "above 1.15",
        "rlm",
        "IterativeImputer",
    )
    row(
        len(found),
        f"{geometric_mean(ratios):.3f}",
        f"{np.median(ratios):.3f}",
        f"{ratios.max():.2f}",
        np.count_nonzero(ratios > 1.15),
        f"{ours.sum():.1f} s",
        f"{theirs.sum():.1f} s",
    )
    for ratio, _, _, name, shape in sorted(found, reverse=True)[:worst]:
        print(f"{name}, {shape[0]} × {shape[1]}: {ratio:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["random", "real"])
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--seeds", type=int, default=420)
    parser.add_argument("--tables", type=int, default=70)
    parser.add_argument("--worst", type=int, default=5)
    options = parser.parse_args()
    begin()
    if "random" in options.parts:
        on_random_tables(not options.tune, options.seeds, options.worst)
    if "real" in options.parts:
        on_real_tables(not options.tune, options.tables, options.worst)


if __name__ == "__main__":
    main()
