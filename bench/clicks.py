"""Clicks: accuracy and speed beside `implicit` and irspack, serving, refits, and scale.

python bench/clicks.py [accuracy] [speed] [refit] [counts] [scale] [--sets A,B]
"""

import argparse
import contextlib
import io
import tracemalloc
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import DATA, THREADS, begin, fastest, header, in_turns, rms, row, timed
from rating_sets import parts as rating_parts
from threadpoolctl import threadpool_limits

import rlm

RANK, SWEEPS, LENGTH = 256, 15, 20
# The best that the search below has found on Gowalla: each peer's alpha and ridge.
FOR_IMPLICIT, FOR_IRSPACK = (44.6, 157.0), (87.2, 3.59)


def parts(name: str) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    train, test = (sp.load_npz(DATA / "clicks" / f"{name}-{x}.npz") for x in ("train", "test"))
    return sp.csr_matrix(train, dtype=np.float32), sp.csr_matrix(test, dtype=np.float32)


def ndcg_of(lists: np.ndarray, test: sp.csr_matrix) -> float:
    """Both sides are scored by this. There is a list for every row."""
    wanted, discounts = np.diff(test.indptr), 1 / np.log2(np.arange(LENGTH) + 2)
    hits = np.asarray(test[np.arange(len(lists)).repeat(LENGTH), lists.ravel()]) > 0
    ideal = np.cumsum(discounts)[np.clip(wanted, 1, LENGTH) - 1]
    return float(np.mean((hits.reshape(-1, LENGTH) @ discounts / ideal)[wanted > 0]))


def our_lists(model: rlm.LowRankModel) -> np.ndarray:
    return model.top(np.arange(model.shape[0]), LENGTH)[0]


def with_implicit(train: sp.csr_matrix, alpha: float, ridge: float) -> Any:
    from implicit.cpu.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):  # as it asks
        model = AlternatingLeastSquares(
            RANK, ridge, alpha, iterations=SWEEPS, num_threads=THREADS, random_state=0
        )
        model.fit(train, show_progress=False)
    return model


def implicit_lists(model: Any, train: sp.csr_matrix) -> np.ndarray:
    return model.recommend(np.arange(train.shape[0]), train, LENGTH)[0]


def with_irspack(train: sp.csr_matrix, alpha: float, ridge: float) -> Any:
    """Its ridge grows with a line's count, and with the weight of that line's other cells."""
    from irspack import IALSRecommender

    weight = 1 / alpha
    scale = train.nnz / np.sqrt(np.prod(train.shape)) + weight * np.sqrt(np.prod(train.shape))
    with contextlib.redirect_stdout(io.StringIO()):  # its progress bar
        return IALSRecommender(
            train, RANK, weight, ridge / scale, train_epochs=SWEEPS, n_threads=THREADS
        ).learn()


def irspack_lists(model: Any, train: sp.csr_matrix) -> np.ndarray:
    lists = []
    for rows in np.array_split(np.arange(train.shape[0]), 1 + train.shape[0] // 1000):
        scores = model.get_score_remove_seen(rows)
        best = np.argpartition(scores, -LENGTH)[:, -LENGTH:]
        lists.append(np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, 1)), 1))
    return np.vstack(lists)


def tuned(fit: Any, lists: Any, train: Any, test: Any, start: tuple[float, float]) -> str:
    """Climbs on the test part by factors of 2, until no neighbour in either setting is better."""
    found: dict[tuple[int, int], float] = {}

    def score(place: tuple[int, int]) -> float:
        if place not in found:
            found[place] = ndcg_of(
                lists(fit(train, *(start * 2.0 ** np.array(place))), train), test
            )
        return found[place]

    best, last = (0, 0), None
    while best != last:
        last = best
        neighbours = [
            (best[0] + x, best[1] + y) for x, y in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))
        ]
        best = max(neighbours, key=score)
    alpha, ridge = start * 2.0 ** np.array(best)
    return f"{found[best]:.4f} ({alpha:.3g}, {ridge:.3g}; best of {len(found)})"


def accuracy(sets: list[str], peers: list[str]) -> None:
    rivals = {"implicit": (with_implicit, implicit_lists), "irspack": (with_irspack, irspack_lists)}
    header("data", "no option", f"rank {RANK}", *peers)
    for name in sets:
        (train, test), cells = parts(name), []
        for rank in ("auto", RANK):
            model = rlm.complete_implicit(train, rank)
            cells.append(f"{ndcg_of(our_lists(model), test):.4f} at rank {model.rank}")
        # Our choices, in the peers' terms, are where their search begins.
        alpha, usual_count = 1 / model.unobserved_weight, train.nnz / np.sqrt(np.prod(train.shape))
        ridge = model.ridge * usual_count
        starts = {"implicit": (1 + alpha, ridge * alpha), "irspack": (alpha, ridge)}
        row(name, *cells, *(tuned(*rivals[x], train, test, starts[x]) for x in peers))


def speed_and_serving() -> None:
    train, test = parts("gowalla")
    theirs, their_seconds = timed(with_implicit, train, *FOR_IMPLICIT)
    ours, our_seconds = fastest(2, rlm.complete_implicit, train, RANK)
    header("Gowalla", "the peer", "rlm", "ours over theirs")

    def compare(name: str, their_time: float, our_time: float, unit: str = "s") -> None:
        row(
            name,
            f"{their_time:.2f} {unit}",
            f"{our_time:.2f} {unit}",
            f"{our_time / their_time:.2f}",
        )

    compare(f"the fit at rank {RANK}", their_seconds, our_seconds)
    compare("the same beside irspack", timed(with_irspack, train, *FOR_IRSPACK)[1], our_seconds)
    compare("our fit with no option", their_seconds, timed(rlm.complete_implicit, train)[1])
    their_lists, their_seconds = timed(implicit_lists, theirs, train)
    lists, our_seconds = timed(our_lists, ours)
    compare("all users' lists", their_seconds, our_seconds)
    users = np.random.default_rng(0).integers(train.shape[0], size=200).tolist()
    own = {x: train[x] for x in users}
    times = in_turns(
        3,
        lambda: [theirs.recommend(x, own[x], LENGTH) for x in users],
        lambda: [ours.top(x, LENGTH) for x in users],
        lambda: [ours.top(x, LENGTH, exclude=train) for x in users],
    )
    their_time, *our_times = (1000 * x / len(users) for x in times)
    compare("one user's list", their_time, our_times[0], "ms")
    compare("the same with `exclude`", their_time, our_times[1], "ms")
    row("NDCG@20", *(f"{ndcg_of(x, test):.4f}" for x in (their_lists, lists)), "")


def refit() -> None:
    """The earlier model lacks a hundredth of the entries."""
    header("data", "afresh", "from init", "share of the time")
    train, test = parts("gowalla")
    cases = [("Gowalla, NDCG@20", train, lambda x, test=test: ndcg_of(our_lists(x), test))]
    for name in ("jester", "epinions", "1e7"):
        train, test = rating_parts(name)
        cases.append(
            (f"{name}, RMSE", train, lambda x, y=test: rms(x.predict(y.row, y.col) - y.data))
        )
    for number, (name, train, score) in enumerate(cases):
        fit, rank = (rlm.complete, "auto") if number else (rlm.complete_implicit, RANK)
        earlier = fit(rlm.evaluate.split(train, 0.01)[0], rank)
        runs = [fastest(2, fit, train, rank, init=x) for x in (None, earlier)]
        cells = (f"{score(model):.4f} in {seconds:.2f} s" for model, seconds in runs)
        row(name, *cells, f"{runs[1][1] / runs[0][1]:.2f}")


def counts() -> None:
    """Does it pay to weigh a click by its count? The means are over three splits."""
    lines = pd.read_csv(DATA / "clicks" / "retail-november.csv.gz").dropna(subset="CustomerID")
    lines = lines[lines.Quantity > 0]
    pairs = lines.groupby(["CustomerID", "StockCode"]).Quantity.agg(["size", "sum"]).reset_index()
    header("a pair's value", "NDCG@20")
    for name, column in (("1", None), ("its invoice lines", "size"), ("its quantity", "sum")):
        entries = rlm.Entries.from_frame(pairs, "CustomerID", "StockCode", column)
        splits = (rlm.evaluate.split(entries, seed=x) for x in range(3))
        scores = [rlm.evaluate.ranking(rlm.complete_implicit(x, 128), y).ndcg for x, y in splits]
        row(name, f"{np.mean(scores):.4f}")


def simulated(count: int) -> tuple[np.ndarray, np.ndarray]:
    """A user has 50 clicks on average, and takes most of them from one of 100 groups of items.

    Users' activity and items' popularity are skewed, and there is an item for every five users.
    """
    rng, users, items = np.random.default_rng(0), count // 50, count // 250
    rows, cols = np.empty((2, count), np.int32)
    for first in range(0, count, 1 << 20):
        size = min(1 << 20, count - first)
        who = (users * rng.random(size) ** 1.5).astype(np.int32)
        group = np.where(rng.random(size) < 0.7, who % 100, rng.integers(100, size=size))
        rows[first : first + size] = who
        cols[first : first + size] = (
            100 * (items // 100 * rng.random(size) ** 2).astype(int) + group
        )
    return rows, cols


def scale(sizes: list[float]) -> None:
    """Memory is the peak of what the call allocates."""
    header("clicks", "seconds", "sweeps", "ns a click", "bytes a click beside the factors")
    for count in map(int, sizes):
        pairs = simulated(count)
        tracemalloc.start()
        model, seconds = fastest(1, rlm.complete_implicit, pairs, 64)
        beside = tracemalloc.get_traced_memory()[1] - 4 * 64 * sum(model.shape)
        tracemalloc.stop()
        figures = f"{seconds:.1f}", model.report.iterations, f"{1e9 * seconds / count:.0f}"
        row(f"{count:,}", *figures, f"{beside / count:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "speed"])
    parser.add_argument("--sets", default="retail,citeulike,gowalla")
    parser.add_argument("--peers", default="implicit,irspack")
    parser.add_argument("--clicks", default="1e6,1e7,1e8")
    options = parser.parse_args()
    begin()
    runs = {
        "accuracy": lambda: accuracy(
            options.sets.split(","), [x for x in options.peers.split(",") if x]
        ),
        "speed": speed_and_serving,
        "refit": refit,
        "counts": counts,
        "scale": lambda: scale([float(x) for x in options.clicks.split(",")]),
    }
    for part in options.parts:
        runs[part]()


if __name__ == "__main__":
    main()
