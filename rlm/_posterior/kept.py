"""The draws that a run keeps: at even steps, and of a bounded number however long it is."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Snapshot = Sequence[NDArray[Any]]


class KeptDraws:
    """Each draw is copied just once, straight to its place in the result's arrays."""

    def __init__(self, chains: int, sweeps: int, step: int) -> None:
        """It has room for so many `sweeps` of all the chains, and at first keeps one in `step`."""
        self._chains, self._room, self._step = chains, sweeps, step
        self._arrays: list[NDArray[Any]] = []
        self._used = 0

    def offer(self, sweep: int, snapshots: Sequence[Callable[[], Snapshot]]) -> None:
        """Sweeps are numbered from 0. There is a function for each chain."""
        if sweep % self._step == 0 and self._used == self._room:
            self._drop_every_other()
        if sweep % self._step:
            return
        for chain, snapshot in enumerate(snapshots):
            parts = snapshot()
            if not self._arrays:
                lead = self._room, self._chains
                self._arrays = [np.empty((*lead, *x.shape), x.dtype) for x in parts]
            for whole, part in zip(self._arrays, parts, strict=True):
                whole[self._used, chain] = part
        self._used += 1

    def _drop_every_other(self) -> None:
        self._used, self._step = (self._used + 1) // 2, 2 * self._step
        for whole in self._arrays:
            for place in range(1, self._used):
                whole[place] = whole[2 * place]

    @property
    def count(self) -> int:
        return self._used * self._chains

    def stacked(self) -> list[NDArray[Any]]:
        """Each part of a snapshot, by draw."""
        return [x[: self._used].reshape(self.count, *x.shape[2:]) for x in self._arrays]
