"""A long run's best model so far, as an ordinary model file that also says where the run stood."""

import math
import os
import warnings
from time import perf_counter
from typing import Any, NamedTuple

from rlm import _archive
from rlm._completion import model_file
from rlm._completion.model import LowRankModel
from rlm._completion.share import Share, gathered
from rlm._files import PathLike, require_writable

_LEAST_INTERVAL = 0.5  # seconds
_WORK_A_SAVE = 20  # by default, the work between two saves takes so many times as long as one


class Place(NamedTuple):
    settled: bool
    """Whether the model's choices are the final ones."""
    entropy: int
    level: float | None
    """As `Fit.level`."""


class Checkpoint:
    """`problem` describes the data and the arguments. A file from any other problem is refused."""

    def __init__(
        self, path: PathLike, interval: float | None, problem: dict[str, Any], share: Share
    ) -> None:
        self._path, self._interval, self._problem, self._share = path, interval, problem, share
        self._due, self._began, self._failed = -math.inf, 0.0, False
        self.saved: tuple[LowRankModel, Place] | None = None
        if share.comm.number == 0:
            require_writable(path)
        if share.comm.any(share.comm.number == 0 and os.path.exists(path)):
            formats = {model_file.FORMAT: _archive.Format(model_file.VERSION, self._read)}
            self.saved = _archive.read(path, formats)

    def is_due(self) -> bool:
        self._began = perf_counter()
        return self._share.comm.any(self._began >= self._due)

    def write(self, model: LowRankModel, place: Place) -> None:
        """A failure, such as a full disk, leaves the last checkpoint whole and the run going."""
        if whole := gathered(model, self._share.given[0], self._share.comm):
            state = dict(zip(("settled", "entropy", "level"), place, strict=True))
            try:
                model_file.write(self._path, whole, checkpoint={"problem": self._problem, **state})
            except OSError as error:
                if not self._failed:
                    message = f"The checkpoint could not be written, and stays as it was: {error}"
                    warnings.warn(message, RuntimeWarning, stacklevel=1)
                self._failed = True
        now = perf_counter()
        usual = max(_LEAST_INTERVAL, _WORK_A_SAVE * (now - self._began))
        self._due = now + (usual if self._interval is None else self._interval)

    def _read(self, header: dict[str, Any], arrays: _archive.Arrays) -> tuple[LowRankModel, Place]:
        remedy = "delete it, or name another checkpoint"
        if (state := header.get("checkpoint")) is None:
            raise ValueError(f"it is a model, but no checkpoint; pass it as init, or {remedy}")
        for name, value in self._problem.items():
            if (theirs := state["problem"][name]) != value:
                raise ValueError(
                    f"it is from a run with {name} = {theirs}, and this has {value}; {remedy}"
                )
        level = None if state["level"] is None else abs(float(state["level"]))
        place = Place(bool(state["settled"]), abs(int(state["entropy"])), level)
        return LowRankModel(*model_file.read(header, arrays)), place
