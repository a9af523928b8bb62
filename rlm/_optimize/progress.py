"""The progress bar, on standard error."""

import sys
from typing import Any

from rlm._optimize.report import Iteration

_LONG_RUN = 2.0  # seconds


class ProgressBar:
    """One line of status. With `show=None`, it appears only on a terminal, once the run is long.

    tqdm is imported only when the line is first shown.
    """

    def __init__(self, show: bool | None) -> None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._enabled = on_terminal if show is None else show
        self._delay = _LONG_RUN if show is None else 0.0
        self._bar: Any = None
        self._count = 0
        self.stage = self._shown = ""

    def update(self, record: Iteration, error: float | None) -> None:
        self._count += 1
        self.show(error, record.seconds, f"cost {record.cost:.6g}, gradient {record.grad_norm:.2g}")

    def show_sweep(self, stage: str, count: str, seconds: float) -> None:
        self.stage = stage
        self._count = 0
        self.show(None, seconds, count)

    def show(self, error: float | None, seconds: float, *facts: str) -> None:
        if not self._enabled or seconds < self._delay:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(bar_format="rlm: {desc}", file=sys.stderr, miniters=0)
        parts = [self.stage]
        if self._count > 0:
            parts.append(f"iteration {self._count}")
        if error is not None:
            parts.append(f"error {error:.3g}")
        parts += [*facts, f"{seconds:.1f} s"]
        text = ", ".join(part for part in parts if part)
        self._bar.set_description_str(text, refresh=self.stage != self._shown)
        self._shown = self.stage
        self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
