"""`rlm.complete_implicit`: the public boundary, where arguments are checked."""

import os
import warnings
from contextlib import ExitStack
from dataclasses import replace
from signal import SIGINT, SIGTERM
from time import perf_counter
from typing import Any

from rlm import _checks
from rlm._data.clicks import labelled_clicks
from rlm._data.hashing import fingerprint, label_keys
from rlm._lowrank.api import Auto, require_enough
from rlm._lowrank.checkpoint import CheckpointFile, checked_interval
from rlm._lowrank.click_pipeline import ClickRun, ClickTask, Earlier, stored_trials
from rlm._lowrank.distributed import RowPartition, require_agreement
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.selection.click_search import ClickRequest
from rlm._optimize.monitor import Session
from rlm._optimize.report import ConvergenceWarning
from rlm._optimize.settings import DEFAULT_TOL, Callback, checked_settings
from rlm._runtime.blas import solving
from rlm._runtime.communicator import SERIAL, MpiCommunicator
from rlm._runtime.memory import require_memory
from rlm._runtime.signals import handling
from rlm._runtime.threads import thread_count
from rlm._typing import Seed

_STRENGTHS = 1e-12, 1e12  # the range that float32 serves for


def complete_implicit(
    data: Any,
    rank: int | Auto = "auto",
    *,
    ridge: float | Auto = "auto",
    unobserved_weight: float | Auto = "auto",
    shape: tuple[int, int] | None = None,
    init: Any = None,
    tol: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float | None = None,
    comm: Any = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    seed: Seed = 0,
    threads: int | None = None,
) -> LowRankModel:
    """Fit a model that recommends, to data that holds only positives: clicks, purchases or plays.

    Over X = L Rᵀ, with α the `unobserved_weight`, it minimises

        ½ Σ_clicks w_ij (X_ij − 1)² + ½ α Σ_all X_ij² + ½ ridge (Σ d_i ‖L_i‖² + Σ e_j ‖R_j‖²).

    A pair with the count c has the weight w = log₂(1 + c). d_i is halfway between the number of
    row i's clicks and its mean over the rows that have any, and e_j likewise. The model's
    `embeddings` are L and R. Whatever is "auto" is chosen by how it ranks held-out clicks.

    Parameters
    ----------
    data : same forms as for `complete`, or a tuple ``(rows, cols)``
        Each value is a count or a strength of at least 0. Repeated pairs add up. A 0 is no click,
        and neither is a table's missing cell.
    rank : int or "auto", default "auto"
        "auto" doubles it for as long as the ranking gains enough to pay for the time.
    ridge, unobserved_weight : float or "auto", default "auto"
    shape : tuple of int, optional
        For a tuple; by default one more than the largest positions.
    init : LowRankModel or tuple, optional
        An earlier model of most of these clicks. Its choices are kept and its factors refitted,
        until the clicks have grown by a quarter since those were made. Any other start serves
        only if nothing is "auto".
    tol : float, optional
        The run ends when a step gains less than this share of the cost. The default is 0.005, by
        which the ranking has settled. Below 0.0003, Levenberg-Marquardt finishes the fit.
    checkpoint, checkpoint_interval, comm : optional
        As for `complete`.
    max_iter, max_time, callback, progress, seed, threads : optional
        As for `complete`. Each sweep over the clicks is an iteration, whose `grad_norm` is 0.

    Returns
    -------
    LowRankModel
        Its `top` leaves out what each row already has.

    Warns
    -----
    ConvergenceWarning
        If the run met no stopping test.
    UnderdeterminedWarning
        If the clicks are too few to choose by, or the best sellers rank them better.

    Examples
    --------
    Each of 200 people has about half of the ten things in one of six groups:

    >>> import numpy as np
    >>> import rlm
    >>> rng = np.random.default_rng(0)
    >>> people = np.repeat(np.arange(200), 7)
    >>> things = people % 6 * 10 + rng.integers(10, size=len(people))
    >>> model = rlm.complete_implicit((people, things))
    >>> (model.top(2, 3)[0] // 10).tolist()
    [2, 2, 2]
    """
    began = perf_counter()
    with ExitStack() as stack:
        communicator = stack.enter_context(SERIAL if comm is None else MpiCommunicator(comm))
        settings = checked_settings(
            tol=DEFAULT_TOL if tol is None else tol,
            max_iter=max_iter,
            max_time=max_time,
            callback=callback,
            progress=progress,
        )
        asked = ClickRequest(
            None if _checks.is_auto("rank", rank, "a number") else _checks.integer("rank", rank, 1),
            _strength("ridge", ridge, may_be_zero=True),
            _strength("unobserved_weight", unobserved_weight, may_be_zero=False),
        )
        threads = thread_count(threads, communicator.neighbours)
        rng = communicator.allgather(_checks.generator(seed))[0]
        interval = checked_interval(checkpoint, checkpoint_interval)
        entries, labels = labelled_clicks(data, shape, allow_empty=communicator.size > 1)

        identity: dict[str, Any] = {"method": "implicit"}
        identity |= {name: "auto" if x is None else x for name, x in asked._asdict().items()}
        optional = {"init": init, "checkpoint": checkpoint}
        require_agreement(
            identity
            | {"tol": tol, "max_iter": max_iter, "shape": None if shape is None else entries.shape}
            | {f"whether {name} is given": x is not None for name, x in optional.items()},
            communicator,
        )
        need = 100.0 * sum(entries.shape)
        remedy = "if its indices are ids with gaps, pass them as rlm.Entries"
        require_memory(need, "a matrix of {:,} × {:,}".format(*entries.shape), remedy)
        partition, entries = RowPartition.of(entries, labels, communicator)
        require_enough(entries, asked.rank)
        if entries.row_keys is None:  # so that one process holds out the same clicks as several
            entries = replace(entries, row_keys=label_keys(labels[0].array))
        earlier = None if init is None else _as_start(init, partition)

        stack.enter_context(solving())
        session = stack.enter_context(Session(settings, began, communicator))
        # An exception could leave the two factors in different bases.
        signals = [SIGINT] if comm is None and checkpoint is None else [SIGINT, SIGTERM]
        stack.enter_context(handling(lambda *_: session.interrupt(), *signals))
        keeper = None
        if checkpoint is not None:
            identity |= {"entries": entries.whole_size, "the data's hash": fingerprint(entries)}
            keeper = CheckpointFile(checkpoint, interval, identity, partition)
            saved = keeper.read(
                lambda model, place: Earlier(partition.start(model), model, stored_trials(place))
            )
            earlier = saved or earlier
        task = ClickTask(entries, partition.labels, asked, tol, earlier)
        run = ClickRun(task, session, rng, threads, keeper)
        model = run.run()
    for warning in run.warnings:
        warnings.warn(warning.message, warning.category, stacklevel=2)
    if not model.report.converged:
        warnings.warn(model.report.message, ConvergenceWarning, stacklevel=2)
    return model


def _strength(name: str, value: object, may_be_zero: bool) -> float | None:
    if _checks.is_auto(name, value, "a number"):
        return None
    number, (low, high) = _checks.number(name, value, positive=not may_be_zero), _STRENGTHS
    if number > high or (number < low and not may_be_zero):
        raise ValueError(f"{name} must lie between {low:g} and {high:g}, not {number:g}")
    return number


def _as_start(init: Any, partition: RowPartition) -> Earlier:
    is_of_clicks = isinstance(init, LowRankModel) and init._clicks is not None
    return Earlier(partition.start(init), init if is_of_clicks else None)
