"""Runs under mpiexec. Process 0 pickles what each case gave on every process."""

import os
import pickle
import signal
import sys
import warnings
import zlib
from unittest import mock

import numpy as np
from scipy.sparse import coo_array

import rlm
from rlm._runtime import communicator
from rlm.datasets import planted_matrix

PLAIN = {"ridge": 0, "biases": False}
SHAPE = (300, 120)


def entries(noise=0.0, oversampling=6, shape=SHAPE, shift=0, **named):
    planted = planted_matrix(shape, 3, oversampling, noise=noise, seed=1, **named)
    return planted.rows, planted.cols, planted.values + shift * np.sin(planted.rows)


def single(data):
    return *data[:2], data[2].astype(np.float32)


def in_units(data):
    return *data[:2], data[2] * 10.0 ** (data[1] % 4)


def spoilt(data):
    """With gross errors in one entry of 19."""
    return *data[:2], np.where(
        (7 * data[0] + 3 * data[1]) % 19, data[2], 40 * np.sin(data[0] * data[1])
    )


def in_blocks(data):
    return tuple(x[(data[0] % 4 > 0) | (data[1] < 40)] for x in data)


SHORT = tuple(x[(entries()[1] > 0) | (np.cumsum(entries()[1] == 0) <= 2)] for x in entries())
CASES = {
    "exact": (entries(), {"rank": 3, **PLAIN}),
    "large, in float32": (single(entries(0.1, 8, (3000, 900))), {"rank": 3, **PLAIN}),
    "relaxed, exact": (entries(0, 60, (3000, 900)), {"rank": 3, **PLAIN}),
    "relaxed, a ridge": (
        entries(0.3, 12, (3000, 900), shift=2),
        {"rank": 14, "ridge": 12.0, "biases": True, "bias_ridge": 1.0},
    ),
    "robust, exact": (spoilt(entries(0, 10)), {"loss": "huber"}),
    "robust, noisy": (spoilt(entries(0.1, 10)), {"rank": 3, "loss": "cauchy", **PLAIN}),
    "robust, standardised": (
        spoilt(entries(0.3, 10, shift=2)),
        {"loss": "cauchy", "standardize": True},
    ),
    "robust, learnt": (spoilt(entries(0.3, 10, shift=2)), {"loss": "cauchy"}),
    "gross errors in a plain fit": (
        spoilt(entries(0.1, 10)),
        {"rank": 3, "ridge": 20.0, "biases": False},
    ),
    "wide": (entries(0.1, shape=(40, 500)), {"rank": 3, **PLAIN}),
    "direct": (entries(0.1, 3, (400, 15)), {"rank": 3, **PLAIN}),
    "ridge and offsets": (
        entries(0.3, shift=2),
        {"rank": 5, "ridge": 2.0, "biases": True, "bias_ridge": 1.0},
    ),
    "by count": (
        entries(0.3, shift=2, power_law=1),
        {"rank": 3, "ridge": 0.05, "biases": True, "bias_ridge": 1.0, "ridge_scaling": "count"},
    ),
    "a high rank, by count": (
        entries(0.3, shift=2, power_law=1),
        {"rank": 20, "ridge": 0.1, "biases": True, "bias_ridge": 1.0, "ridge_scaling": "count"},
    ),
    "auto, exact": (entries(), {}),
    "auto": (entries(0.3, shift=2, power_law=1), {}),
    "auto, large": (entries(0.3, shape=(900, 600), shift=2, power_law=1), {}),
    "auto, a table": (in_units(entries(0.2, 4, (300, 24))), {}),
    "auto, blocks of gaps": (in_blocks(entries(0.2, 12, (100, 60))), {}),
    "starts": (entries(0.1), {"rank": 3, "starts": 3, **PLAIN}),
}


CLICK_SHAPE = 150, 140
_IS_LIKED = np.arange(150)[:, None] % 4 == np.arange(140) % 4
CLICKS = np.nonzero(np.random.default_rng(0).random(CLICK_SHAPE) < 0.03 + 0.3 * _IS_LIKED)
CLICK_CASES = {"clicks": {}, "clicks, to the optimum": {"rank": 5, "tol": 1e-13}}


def predictions(model, data):
    rows = np.unique(data[0])
    return rows, model.predict(rows[:, None], np.arange(model.shape[1]))


def drifting(comm, last):
    with communicator.MpiCommunicator(comm) as team:
        team.sum(np.zeros(2 + last))


def unequal(comm):
    with communicator.MpiCommunicator(comm) as team:
        team.require_same(np.full(3, 1 + 1e-6 * comm.Get_rank()))


def run(comm, folder):
    me, size, found = comm.Get_rank(), comm.Get_size(), {"replicated": []}

    def own(data):
        # Of four processes, the second has no rows.
        owner = data[0] % size if size < 4 else np.array([0, 2, 3])[data[0] % 3]
        return tuple(x[owner == me] for x in data)

    def solved(data, convert=lambda x: x, **named):
        model = rlm.complete(convert(own(data)), comm=comm, **named)
        shared = model.Vt, model.s, model.col_offsets, np.array(model.report.cost)
        found["replicated"].append([zlib.crc32(x.tobytes()) for x in shared])
        return predictions(model, own(data)), model.report, repr(model).splitlines()[0]

    def failure(call):
        try:
            call()
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    for name, (data, named) in CASES.items():
        found[name] = solved(data, shape=(data[0].max() + 1, data[1].max() + 1), **named)

    data, noisy, last = entries(), entries(0.3), me == size - 1
    plain, mine = {"rank": 3, **PLAIN}, own(data)
    found["sparse"] = solved(data, lambda x: coo_array((x[2], x[:2]), SHAPE), **plain)
    with mock.patch.object(communicator, "_LARGEST_PART", 1000):
        found["in parts"] = solved(data, **plain)
    found["ids"] = solved(data, lambda x: rlm.Entries(*x) if len(x[0]) else x, **plain)
    found["weights"] = solved(noisy, weights=1.0 + own(noisy)[1] % 3, **plain)
    found["validation"] = solved(
        tuple(x[500:] for x in noisy), validation=tuple(x[:500] for x in noisy)
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        found["short lines"] = solved(SHORT, **plain)
        apart = data[0] % 2 == data[1] % 2
        solved(tuple(x[apart] for x in data), rank=1, ridge=1.0, biases=False)
    found["warnings"] = [str(x.message) for x in caught]
    twice = tuple(np.append(x, x[:1]) for x in data)
    found["duplicates"] = solved(twice, duplicates="mean", **plain)

    path = os.path.join(folder, "checkpoint.rlm")
    with warnings.catch_warnings(action="ignore"):
        early = rlm.complete(own(noisy), comm=comm, checkpoint=path, max_iter=1, **plain)

        def terminate(record):
            if last:
                os.kill(os.getpid(), signal.SIGTERM)

        found["sigterm"] = solved(noisy, callback=terminate, **plain)[1].status
        found["callback"] = solved(noisy, callback=lambda record: last, **plain)[1].status
        found["max_time"] = solved(noisy, max_time=0 if last else None, **plain)[1].status
    found["resumed"] = solved(noisy, checkpoint=path, **plain)
    found["init"] = solved(noisy, init=early, **plain)
    found["whole init"] = solved(noisy, init=rlm.load(path), **plain)

    clicks, path = own(CLICKS), os.path.join(folder, "clicks.rlm")
    for name, named in CLICK_CASES.items():
        model = rlm.complete_implicit(clicks, comm=comm, shape=CLICK_SHAPE, **named)
        found["replicated"].append([zlib.crc32(x.tobytes()) for x in (model.Vt, model.s)])
        found[name] = predictions(model, clicks), model.report, model.ridge
    for limit in (4, None):
        with warnings.catch_warnings(action="ignore"):
            rlm.complete_implicit(clicks, 5, comm=comm, checkpoint=path, max_iter=limit)
    comm.Barrier()
    found["stored clicks"] = rlm.load(path).top(np.arange(CLICK_SHAPE[0]), 3)[1]

    def bad(data=mine, **named):
        return failure(lambda: rlm.complete(data, comm=comm, **plain | named))

    found["errors"] = {
        "NaN": bad((*mine[:2], mine[2] * (np.nan if last else 1))),
        "rank must be an integer": bad(rank=2.5 if last else 3),
        "is repeated": bad(own(twice)),
        "ZeroDivisionError": bad(callback=lambda record: last and 1 / 0),
        "not 'rtr'": bad(method="rtr"),
        "observed entr": bad(([], [], [])),
    }
    if size > 1:
        found["errors"]["must be the same"] = bad(rank=2 + last)
        found["errors"]["more than one process"] = bad(data)
        found["errors"]["drifted apart"] = failure(lambda: drifting(comm, last))
        found["errors"]["factors differ"] = failure(lambda: unequal(comm))
    return comm.gather(found)


if __name__ == "__main__":
    from mpi4py import MPI

    warnings.simplefilter("error")
    warnings.simplefilter("ignore", rlm.OutlierWarning)
    if everyones := run(MPI.COMM_WORLD, sys.argv[1]):
        with open(os.path.join(sys.argv[1], "found.pickle"), "wb") as file:
            pickle.dump(everyones, file)
