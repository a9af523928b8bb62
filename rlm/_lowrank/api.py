"""`rlm.complete`: the public boundary, where arguments are checked."""

import os
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from signal import SIGINT, SIGTERM
from time import perf_counter
from typing import Any, Literal

from rlm import _checks
from rlm._data.duplicates import POLICIES
from rlm._data.hashing import fingerprint
from rlm._data.inputs import labelled
from rlm._data.moments import column_ranges
from rlm._data.triplets import Triplets
from rlm._lowrank.checkpoint import Checkpoint, CheckpointFile, checked_interval
from rlm._lowrank.distributed import RowPartition, require_agreement
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.starts import METHODS
from rlm._lowrank.likelihoods.robust import Robustness, checked_loss_request
from rlm._lowrank.likelihoods.squares import SQUARES
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.model.schema import keyed, keyed_loss
from rlm._lowrank.pipeline import complete_matrix
from rlm._lowrank.problem.hyperparameters import checked_hyperparameters
from rlm._lowrank.selection.policy import LEARNING
from rlm._lowrank.selection.refit import learnt_by
from rlm._lowrank.selection.task import Task
from rlm._optimize.monitor import Session
from rlm._optimize.report import ConvergenceWarning
from rlm._optimize.restarts import Starts, checked_starts
from rlm._optimize.settings import DEFAULT_TOL, Callback, checked_settings
from rlm._runtime.blas import solving
from rlm._runtime.communicator import SERIAL, MpiCommunicator
from rlm._runtime.signals import handling, sigterm_as_ctrl_c
from rlm._runtime.threads import thread_count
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
    loss: str = "linear",
    f_scale: float | Auto = "auto",
    validation: Any = None,
    init: Any = None,
    starts: Starts = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float | None = None,
    comm: Any = None,
    method: str = "rlm",
    options: Mapping[str, Any] | None = None,
    tol: float | None = None,
    cost_target: float | None = None,
    grad_target: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    seed: Seed = 0,
    threads: int | None = None,
) -> LowRankModel:
    """Fit a matrix of low rank to the observed entries of `data`.

    Over matrices X of rank at most `rank`, and offsets a, b and c, it minimises

        ½ Σ w_ij (X_ij + a + b_i + c_j − A_ij)² + ridge ‖X‖_* + ½ bias_ridge (‖b‖² + ‖c‖²).

    Whatever is "auto" is learnt from the data. ``ridge=0, biases=False`` is plain least squares;
    among exact fits it prefers the lowest rank.

    Parameters
    ----------
    data : sparse array, array_like, DataFrame, tuple or Entries
        A SciPy sparse array (its stored entries, zeros too), an array, masked array, wide
        DataFrame or Arrow table (its cells that are not missing), or a tuple
        ``(rows, cols, values)`` of positions.
    rank : int or "auto", default "auto"
        The highest rank that X may have.
    shape : tuple of int, optional
        For a tuple; by default one more than the largest positions.
    weights : array_like or sparse array, optional
        The w, in the form of the data. A weight of 0 means unobserved.
    duplicates : {"error", "mean", "last"}, default "error"
        What to do with a pair that is listed twice.
    ridge : float or "auto", default "auto"
        The strength of the regularisation of X.
    biases : bool or "auto", default "auto"
        Whether the model has the offsets.
    bias_ridge : float or "auto", default "auto"
        The strength of the regularisation of the offsets.
    ridge_scaling : str, default "auto"
        How the ridge is shared among the rows and columns: "none" for equally, by "count" of their
        entries, or a "blend" of the two. "bayes", which "auto" takes for a small table, learns a
        scale and a noise level for each, and the cost is then a free energy. Factors for the
        components and for the columns' offsets may follow, as in
        ``"blend/components=0.2,1/col_offsets=0.5"``.
    standardize : bool or "auto", default "auto"
        Whether to divide each column by its standard deviation first. With a numeric `ridge`, this
        and `ridge_scaling` are off unless asked for.
    loss : {"linear", "huber", "soft_l1", "cauchy", "arctan"}, default "linear"
        A robust loss puts C² ρ(w r² / C²) in the place of each w r², with the ρ of
        `rlm.least_squares`. Gross errors then do little harm, and with the last two, none.
    f_scale : float or "auto", default "auto"
        The C: the size of √w r at which a robust loss sets in, on standardised columns if the
        model's are. "auto" follows a robust estimate of the noise.
    validation : same forms as `data`, optional
        Further entries, on which to judge the model. They are not fitted.
    init : LowRankModel or tuple, optional
        A start: an earlier model, or ``(U, s, Vt)``. What a large model has learnt is kept, if it
        fits these entries well and they have not grown by a quarter since.
    starts : int or "auto", default 1
        How many starts to run, of which the best is kept. Those after the first are random,
        or with "auto" may perturb the best so far.
        "auto" runs up to 200, until enough of them agree with the best cost to a relative 1e-6,
        or to `tol` if that is larger.
        Two are enough if all starts so far agree and none had a step rejected before its last two
        iterations. Otherwise it takes about ten, or two once 40 have run and 20 in a row have
        found nothing lower. A start from the best fit that returns to it is not one of the ten.
        If the best start is an exact fit or meets `cost_target`, any second one that does the same
        is enough.
    checkpoint : path, optional
        A file that keeps the best model so far. If it exists, the run resumes from it.
    checkpoint_interval : float, optional
        Seconds between saves. By default, saving takes about a twentieth of the time.
    comm : mpi4py communicator, optional
        Each process passes whole rows, with global positions or ids, and gets a model of those
        rows. The seed is process 0's.
    method : {"rlm", "rlm-paper", "rtr", "rsd", "rcg", "arnt"}, default "rlm"
        "rlm-paper" is Algorithm 1 of Adachi, Okuno and Takeda exactly, and the rest are its rivals.
        They need a rank, and solve the plain problem alone.
    options : dict, optional
        The method's constants.
    tol : float, optional
        The run ends when the residual is this share of the data, or when a full step would gain
        less than this share of the cost. The default is 1e-10, or 2e-4 for noisy data whose ridge
        is learnt.
    cost_target, grad_target : float, optional
        Absolute bounds on the cost and on the gradient's norm. They take the place of `tol`, and
        meeting either ends the run.
    max_iter : int, optional
        The most iterations of each start. The default is 2000. ALS steps do not count, but a large
        fit takes at most ten over-relaxed ones for each iteration allowed.
    max_time : float, optional
        The most seconds for the whole call. By default there is no limit.
    callback : callable, optional
        ``callback(iteration)`` gets each `Iteration`, and stops the run by returning true.
    progress : bool, optional
        Whether to show a bar on standard error. By default it shows on a terminal, after two
        seconds.
    seed : int or numpy.random.Generator, default 0
        The same seed gives the same answer.
    threads : int, optional
        The most threads to use. The default follows threadpoolctl, ``OMP_NUM_THREADS`` and Slurm,
        and is otherwise all usable cores.

    Returns
    -------
    LowRankModel
        With the hyperparameters that were used, and a `report`.

    Warns
    -----
    ConvergenceWarning
        If the run met no stopping test.
    UnderdeterminedWarning
        If the entries leave part of the matrix open, or `validation_rmse` cannot be trusted; or if
        the rows seem to be times, for `complete_series`.
    OutlierWarning
        If a plain fit's residuals show gross errors.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> rng = np.random.default_rng(0)
    >>> truth = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 100))
    >>> table = truth + 0.3 * rng.normal(size=truth.shape)
    >>> table[rng.random(table.shape) < 0.5] = np.nan
    >>> model = rlm.complete(table)
    >>> model.report.converged
    True
    >>> bool(np.std(model.to_dense() - truth) < 0.15)
    True
    """
    began = perf_counter()
    with ExitStack() as stack:
        communicator = stack.enter_context(SERIAL if comm is None else MpiCommunicator(comm))
        settings = checked_settings(
            METHODS if comm is None else {"rlm": METHODS["rlm"]},
            method=method,
            options=options,
            tol=DEFAULT_TOL if tol is None else tol,
            cost_target=cost_target,
            grad_target=grad_target,
            max_iter=max_iter,
            max_time=max_time,
            callback=callback,
            progress=progress,
        )
        request = checked_hyperparameters(
            method,
            rank=rank,
            ridge=ridge,
            biases=biases,
            bias_ridge=bias_ridge,
            ridge_scaling=ridge_scaling,
            standardize=standardize,
        )
        loss_request = checked_loss_request(method, loss, f_scale)
        _checks.choice("duplicates", duplicates, POLICIES)
        starts = checked_starts(starts)
        threads = thread_count(threads, communicator.neighbours)
        rng = communicator.allgather(_checks.generator(seed))[0]
        interval = checked_interval(checkpoint, checkpoint_interval)
        triplets, labels = labelled(data, shape, weights, allow_empty=communicator.size > 1)

        # What identifies the problem to a checkpoint. All processes must agree on it, and on more.
        identity = {"method": method, "duplicates": duplicates}
        identity |= keyed(request) | keyed_loss(loss_request)
        optional = {"validation": validation, "init": init, "checkpoint": checkpoint, "tol": tol}
        require_agreement(
            identity
            | {name: getattr(settings, name) for name in _AGREED}
            | {"shape": None if shape is None else triplets.shape, "starts": starts}
            | {f"whether {name} is given": x is not None for name, x in optional.items()},
            communicator,
        )
        partition, triplets = RowPartition.of(triplets, labels, communicator)
        require_enough(triplets, request.rank)
        task = Task(
            entries=triplets,
            labels=partition.labels,
            asked=request,
            likelihood=SQUARES if loss == "linear" else loss_request,
            duplicates=duplicates,
            validation=_validation_entries(validation, partition),
            init=None if init is None else partition.start(init),
            noisy_tol=LEARNING.tol if tol is None else settings.tol,
            learnt=learnt_by(init, partition.labels),
        )

        stack.enter_context(solving())
        session = stack.enter_context(Session(settings, began, communicator))
        if comm is not None:  # an exception would reach each process at another place
            stack.enter_context(handling(lambda *_: session.interrupt(), SIGINT, SIGTERM))
        in_turn = starts == 1 or callback is not None or communicator.size > 1
        context = Context(session, rng, threads, starts, in_turn)
        if checkpoint is not None:
            stack.enter_context(sigterm_as_ctrl_c())
            data_identity = {
                "entries": triplets.whole_size,
                "the data's hash": fingerprint(triplets),
            }
            file = CheckpointFile(checkpoint, interval, identity | data_identity, partition)
            keeper = Checkpoint(file, partition, column_ranges(triplets), began)
            context = replace(context, in_turn=True, observer=keeper, resumption=keeper.resumption)

        model, found = complete_matrix(task, context)
        if loss == "linear":  # it has no effect, but is an attribute like the other arguments
            model = replace(model, _robustness=Robustness(f_scale=loss_request.f_scale or 1.0))
        communicator.require_same(model.Vt, model.s, model.col_offsets)
    for warning in found:
        warnings.warn(warning.message, warning.category, stacklevel=2)
    if not model.report.converged:
        warnings.warn(model.report.message, ConvergenceWarning, stacklevel=2)
    return model


def _validation_entries(validation: Any, partition: RowPartition) -> Triplets | None:
    if validation is None:
        return None
    entries = partition.entries("validation", validation)
    if entries.whole_size == 0:
        raise ValueError("validation has no entry in a row and a column of the data; check its ids")
    return entries


def require_enough(triplets: Triplets, rank: int | None) -> None:
    if triplets.whole_size == 0:
        raise ValueError("no process has an observed entry; give at least one")
    if (rank or 1) > min(shape := triplets.whole_shape):
        raise ValueError(
            f"rank must be at most {min(shape)}, the shorter side of {shape[0]} × {shape[1]}, "
            f"not {rank}"
        )
