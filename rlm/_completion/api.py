"""`rlm.complete`: the public boundary, where arguments are checked."""

import os
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from signal import SIGINT, SIGTERM
from time import perf_counter
from typing import Any, Literal

from rlm import _checks
from rlm._communicator import SERIAL, MpiCommunicator
from rlm._completion.checkpoint import Checkpoint
from rlm._completion.distributed import RowPartition, require_agreement
from rlm._completion.fit.context import Context
from rlm._completion.fit.starts import METHODS
from rlm._completion.model.low_rank_model import LowRankModel
from rlm._completion.model.schema import keyed
from rlm._completion.pipeline import Inputs, completed
from rlm._completion.problem.hyperparameters import checked_hyperparameters
from rlm._core.dispatch import vector_path
from rlm._data.duplicates import POLICIES
from rlm._data.hashing import fingerprint
from rlm._data.inputs import labelled
from rlm._data.triplets import Triplets
from rlm._signals import handling, sigterm_as_ctrl_c
from rlm._solvers.monitor import Session
from rlm._solvers.report import ConvergenceWarning, UnderdeterminedWarning
from rlm._solvers.restarts import Starts, checked_starts
from rlm._solvers.settings import DEFAULT_TOL, Callback, checked_settings
from rlm._threads import solving, thread_count
from rlm._typing import Seed

Auto = Literal["auto"]
_AGREED = ("constants", "tol", "cost_target", "grad_target", "max_iter")


def complete(
    data: Any,
    rank: int | Auto = "auto",
    *,
    shape: tuple[int, int] | None = None,
    weights: Any = None,
    duplicates: str = "error",
    ridge: float | Auto = "auto",
    biases: bool | Auto = "auto",
    bias_ridge: float | Auto = "auto",
    ridge_scaling: str = "auto",
    standardize: bool | Auto = "auto",
    validation: Any = None,
    init: Any = None,
    starts: Starts = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float | None = None,
    comm: Any = None,
    method: str = "rlm",
    options: Mapping[str, Any] | None = None,
    tol: float = DEFAULT_TOL,
    cost_target: float | None = None,
    grad_target: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    seed: Seed = 0,
    threads: int | None = None,
) -> LowRankModel:
    """Fits a matrix of low rank to the observed entries of `data`.

    Over matrices X of rank at most `rank`, and offsets a, b and c, it minimises

        ½ Σ w_ij (X_ij + a + b_i + c_j − A_ij)² + ridge ‖X‖_* + ½ bias_ridge (‖b‖² + ‖c‖²).

    Whatever is "auto" is chosen on held-out entries, and the model is then fitted on all of them.
    `ridge=0, biases=False` is plain least squares; among exact fits it prefers the lowest rank.

    Parameters
    ----------
    data
        A SciPy sparse array (its stored entries, zeros too), an array, masked array or DataFrame
        (its cells that are not missing), a tuple `(rows, cols, values)` of positions, or `Entries`.
    shape
        For a tuple; by default one more than the largest positions.
    weights
        In the form of the data. A weight of 0 means unobserved.
    duplicates
        For a pair listed twice: "error", "mean" or "last".
    ridge_scaling
        "count" weights each line's share of the ridge by its number of entries; "none" does not.
    standardize
        Whether to divide each column by its standard deviation first. With a numeric `ridge`, this
        and `ridge_scaling` are off unless asked for.
    validation
        Further entries, on which to judge the choices. They are not fitted.
    init
        An earlier model, or `(U, s, Vt)`.
    starts
        A count, or "auto" to restart until the best cost has been reached twice.
    checkpoint, checkpoint_interval
        A file that keeps the best model so far. If it exists, the run resumes from it. The interval
        is in seconds; by default, saving takes about a twentieth of the time.
    comm
        An mpi4py communicator. Each process passes whole rows, with global positions or ids, and
        gets a model of those rows. The seed is process 0's.
    method, options
        "rlm"; "rlm-paper" for Algorithm 1 exactly; or one of its rivals "rtr", "rsd", "rcg" and
        "arnt". And a dict of that method's constants.
    tol
        The run ends when the residual is this share of the data, or when a full step would gain
        less than this share of the cost.
    cost_target, grad_target
        Absolute stops that take the place of `tol`.
    max_iter, max_time
        Limits: iterations a start (2000 by default), and seconds in all.
    callback
        Gets each iteration's record, and stops the run by returning true.
    progress
        Whether to show a bar; by default only on a terminal, once the run is long.
    seed, threads
        The same seed gives the same answer. By default all usable cores work.
    """
    began = perf_counter()
    with ExitStack() as stack:
        communicator = stack.enter_context(SERIAL if comm is None else MpiCommunicator(comm))
        settings = checked_settings(
            METHODS if comm is None else {"rlm": METHODS["rlm"]},
            method=method,
            options=options,
            tol=tol,
            cost_target=cost_target,
            grad_target=grad_target,
            max_iter=max_iter,
            max_time=max_time,
            callback=callback,
            progress=progress,
        )
        request = checked_hyperparameters(
            method, rank, ridge, biases, bias_ridge, ridge_scaling, standardize
        )
        _checks.choice("duplicates", duplicates, POLICIES)
        starts, threads = checked_starts(starts), thread_count(threads, communicator.neighbours)
        rng, interval = (
            communicator.allgather(_checks.generator(seed))[0],
            _interval(checkpoint, checkpoint_interval),
        )
        triplets, labels = labelled(data, shape, weights, allow_empty=communicator.size > 1)
        problem = {"method": method, "duplicates": duplicates, **keyed(request)}
        optional = {"validation": validation, "init": init, "checkpoint": checkpoint}
        require_agreement(
            problem
            | {name: getattr(settings, name) for name in _AGREED}
            | {"shape": None if shape is None else triplets.shape, "starts": starts}
            | {f"whether {name} is given": x is not None for name, x in optional.items()}
            | {"the vector path (see RLM_VECTOR_PATH)": vector_path()},
            communicator,
        )
        partition, triplets = RowPartition.of(triplets, labels, communicator)
        _require_enough(triplets, request.rank)
        held = None if validation is None else partition.entries("validation", validation)
        if held is not None and held.whole_size == 0:
            raise ValueError(
                "validation has no entry in a row and a column of the data; check its ids"
            )
        start = None if init is None else partition.start(init)

        stack.enter_context(solving())
        session, keeper = stack.enter_context(Session(settings, began, communicator)), None
        if comm is not None:  # an exception would reach each process at another place
            stack.enter_context(handling(lambda *_: session.interrupt(), SIGINT, SIGTERM))
        if checkpoint is not None:
            stack.enter_context(sigterm_as_ctrl_c())
            problem = {name: "auto" if x is None else x for name, x in problem.items()}
            problem |= {"entries": triplets.whole_size, "the data's hash": fingerprint(triplets)}
            keeper = Checkpoint(checkpoint, interval, problem, partition)
        in_turn = starts == 1 or bool(callback or keeper) or communicator.size > 1
        inputs = Inputs(triplets, partition, duplicates, request, held, start, keeper)
        model, doubt = completed(inputs, Context(session, rng, threads, starts, in_turn))
    if doubt:
        warnings.warn(doubt, UnderdeterminedWarning, stacklevel=2)
    if not model.report.converged:
        warnings.warn(model.report.message, ConvergenceWarning, stacklevel=2)
    return model


def _interval(checkpoint: object, interval: object) -> float | None:
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a file's path, not {checkpoint!r}")
    if checkpoint is None and interval is not None:
        raise ValueError("checkpoint_interval needs a checkpoint; name its file")
    return None if interval is None else _checks.number("checkpoint_interval", interval)


def _require_enough(triplets: Triplets, rank: int | None) -> None:
    if triplets.whole_size == 0:
        raise ValueError("no process has an observed entry; give at least one")
    if (rank or 1) > min(shape := triplets.whole_shape):
        raise ValueError(
            f"rank must be at most {min(shape)}, the shorter side of {shape[0]} × {shape[1]}, "
            f"not {rank}"
        )
