"""Series in time: accuracy, intervals, the race with statsmodels, forecasts, and scale.

python bench/series.py [accuracy] [panel] [unseen] [race] [forecasts] [scale] [--seed N]
"""

import argparse
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, THREADS, begin, header, rms, row, timed
from scipy.signal import lfilter
from series_sets import CASES, UNSEEN, Case, counts_of, from_rdatasets, in_runs, pm25, transformer
from threadpoolctl import threadpool_limits

import rlm
from rlm._series.holdout import gap_lengths

SIZES = [(10_000, 100), (100_000, 100), (10_000, 1000), (100_000, 1000)]


def interpolated(table: np.ndarray) -> np.ndarray:
    return pd.DataFrame(table).interpolate(limit_direction="both").to_numpy()


def coverages(model: rlm.SeriesModel, case: Case) -> list[str]:
    """Of the 90% intervals: in all the scored cells, in the shortest gaps, and in the longest."""
    low, high = model.interval(*np.nonzero(case.scored))
    truth, lengths = case.truth[case.scored], gap_lengths(np.isnan(case.given))[case.scored]
    is_inside = (low <= truth) & (truth <= high)
    short, long = np.quantile(lengths, [0.25, 0.75])
    parts = is_inside, is_inside[lengths <= short], is_inside[lengths >= long]
    return [f"{x.mean():.0%}" for x in parts]


def accuracy(seed: int) -> None:
    names = "interpolation", "`complete`", "`complete_series`", "seconds"
    header("data and gaps", *names, "covered", "short gaps", "long gaps", "stated over real RMSE")
    for name, load in CASES.items():
        case = load()
        model, seconds = timed(rlm.complete_series, case.given, seed=seed, threads=THREADS)
        fills = interpolated(case.given), rlm.complete(case.given).to_dense(), model.to_dense()
        stated = model.validation_rmse / rms((fills[-1] - case.truth)[case.scored])
        errors = (f"{case.error(x):.3g}" for x in fills)
        row(name, *errors, f"{seconds:.1f}", *coverages(model, case), f"{stated:.2f}")


def panel(seed: int) -> None:
    """Each state's last ten years are hidden in turn."""
    sales = pd.read_csv(DATA / "panels" / "smoking.csv", index_col=0).to_numpy().T
    errors, inside, stated = [], [], []
    for state in range(sales.shape[1]):
        given, years = sales.copy(), np.arange(len(sales))[-10:]
        given[years, state] = np.nan
        model = rlm.complete_series(given, seed=seed)
        fills = [interpolated(given), rlm.complete(given).to_dense()]
        fills += [rlm.complete(given.T).to_dense().T, model.to_dense()]
        errors.append([(x - sales)[years, state] for x in fills])
        low, high = model.interval(years, state)
        inside.append((low <= sales[years, state]) & (sales[years, state] <= high))
        stated.append(model.validation_rmse)
    names = "interpolation", "`complete`", "the same, turned over", "`complete_series`"
    header(*names, "covered", "stated over real RMSE")
    scores = [rms(x) for x in np.swapaxes(errors, 0, 1)]
    row(*(f"{x:.1f}" for x in scores), f"{np.mean(inside):.0%}", f"{rms(stated) / scores[-1]:.2f}")


def unseen(seed: int) -> None:
    """Tables that had no part in the choice of any constant."""
    header(
        "runs of",
        "error over the better peer's: geometric mean",
        "worst",
        "covered: least, median, most",
    )
    for run in (1, 12):
        ratios, covered = {}, []
        for name in UNSEEN:
            case = in_runs(from_rdatasets(name), run)
            model = rlm.complete_series(case.given, seed=seed)
            peers = interpolated(case.given), rlm.complete(case.given).to_dense()
            ratios[name] = case.error(model.to_dense()) / min(map(case.error, peers))
            covered.append(int(coverages(model, case)[0].rstrip("%")))
        worst, mean = max(ratios, key=ratios.__getitem__), np.exp(np.log([*ratios.values()]).mean())
        shares = ", ".join(f"{x:.0f}%" for x in np.quantile(covered, [0, 0.5, 1]))
        row(run, f"{mean:.2f}", f"{ratios[worst]:.2f} ({worst})", shares)


def with_statsmodels(table: np.ndarray) -> np.ndarray:
    """Square roots, four factors of order 2, and 15 steps of EM from the interpolated table."""
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    roots = np.sqrt(table)
    form = {"factors": 1, "factor_multiplicities": 4, "factor_orders": 2}
    start = DynamicFactorMQ(pd.DataFrame(interpolated(roots)), **form).start_params
    fit = DynamicFactorMQ(pd.DataFrame(roots), **form).fit(start, maxiter=15, disp=False)
    return fit.predict(information_set="smoothed").to_numpy().clip(0) ** 2


def race(seed: int) -> None:
    """On one thread. Ours runs before and after the peer, since the machine's speed drifts."""
    case = pm25()

    def ours() -> rlm.SeriesModel:
        return rlm.complete_series(case.given, seed=seed, threads=1)

    with threadpool_limits(1):
        runs = [timed(ours) for _ in range(3)]
        theirs, their_seconds = timed(with_statsmodels, case.given)
        runs += [timed(ours) for _ in range(3)]
        model, seconds = runs[-1][0], float(np.median([x[1] for x in runs]))
        _, spread_seconds = timed(model.std, 0, 0)
    header("method", "MAE", "seconds", "over ours")
    for name, filled, time in [
        ("interpolation", *timed(interpolated, case.given)),
        ("statsmodels", theirs, their_seconds),
        ("rlm", model.to_dense(), seconds),
        ("rlm with its spreads", model.to_dense(), seconds + spread_seconds),
    ]:
        row(name, f"{case.error(filled):.2f}", f"{time:.2f}", f"{time / seconds:.3g}")


def forecasts(seed: int) -> None:
    """A day ahead, from each midnight after the rows that the model has learnt from."""
    header("data", "origins", "yesterday", "last week", "rlm", "covered")
    readings = transformer()
    for name, table, day, first in [
        ("Hangzhou", counts_of("hangzhou").reshape(-1, 80), 108, 18),
        ("transformer, standardised", readings / readings.std(axis=0), 24, 600),
    ]:
        model = rlm.complete_series(table[: first * day], seed=seed)
        errors, inside = [], []
        origins = range(first * day, len(table) - day + 1, day)
        for origin in origins:
            ahead, truth = model.fold_in(table[:origin]).forecast(day), table[origin:][:day]
            known = interpolated(table[origin - 7 * day : origin])
            is_seen = ~np.isnan(truth)
            errors.append(
                [(x - truth)[is_seen] for x in (known[-day:], known[:day], ahead.to_dense())]
            )
            low, high = ahead.interval(ahead.row_ids[:, None], ahead.col_ids)
            inside.append(((low <= truth) & (truth <= high))[is_seen])
        scores = (f"{rms(x):.3g}" for x in np.hstack(errors))
        row(name, len(origins), *scores, f"{np.hstack(inside).mean():.0%}")


def peak_bytes() -> int:
    """Of this process alone: `getrusage` would count its parent's too."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def fit_simulated(length: int, width: int, seed: int) -> tuple[float, float, float, int, float]:
    """Eight factors, a daily cycle and each series' own noise, with a fifth hidden in runs of 12.

    Returns the seconds, the process's peak and what it held before, the rank, and the error.
    """
    rng = np.random.default_rng(0)
    factors = lfilter([0.3], [1, -0.95], rng.normal(size=(length, 8)), axis=0)
    factors[:, 0] += 2 * np.sin(2 * np.pi * np.arange(length) / 24)
    table = np.empty((length, width))
    for series in range(width):
        truth = factors @ rng.normal(size=8) + lfilter([0.5], [1, -0.7], rng.normal(size=length))
        is_hidden = (rng.random(length // 12 + 1) < 0.2).repeat(12)[:length]
        table[:, series] = np.where(is_hidden, np.nan, truth)
    rlm.complete_series(table[:500, :4])  # its imports are not part of the cost
    before = peak_bytes()
    model, seconds = timed(rlm.complete_series, table, seed=seed, threads=THREADS)
    peak = peak_bytes()
    error = rms(model.predict(np.flatnonzero(is_hidden), width - 1) - truth[is_hidden])
    return seconds, peak, before, model.rank, error


def scale(seed: int) -> None:
    header("times × series", "seconds", "peak, GB", "of which the fit's", "rank", "RMSE")
    for length, width in SIZES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, peak, before, rank, error = fresh.submit(
                fit_simulated, length, width, seed
            ).result()
        memory = f"{peak / 1e9:.2f}", f"{(peak - before) / 1e9:.2f}"
        row(f"{length:,} × {width:,}", f"{seconds:.1f}", *memory, rank, f"{error:.2f}")


def main() -> None:
    parts = {x.__name__: x for x in (accuracy, panel, unseen, race, forecasts, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "race"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    begin()
    for part in options.parts:
        parts[part](options.seed)


if __name__ == "__main__":
    main()
