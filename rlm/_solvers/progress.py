"""The progress bar, on standard error."""

import sys
from typing import Any

from rlm._solvers.report import Iteration

_LONG_RUN = 2.0  # seconds


class ProgressBar:
    """`show=None` shows it only on a terminal, once the run is long. tqdm loads only then."""

    def __init__(self, show: bool | None) -> None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._enabled = on_terminal if show is None else show
        self._delay = _LONG_RUN if show is None else 0.0
        self._bar: Any = None
        self._count = 0

    def update(self, record: Iteration) -> None:
        self._count += 1
        if not self._enabled or record.seconds < self._delay:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(bar_format="rlm: iteration {n}{postfix}", file=sys.stderr)
        self._bar.set_postfix_str(
            f"cost {record.cost:.6g}, gradient {record.grad_norm:.2g}, {record.seconds:.1f} s",
            refresh=False,
        )
        self._bar.update(self._count - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
