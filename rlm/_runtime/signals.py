"""Turning a request to end the process into an orderly stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def handling(handler: Callable[..., Any], *numbers: int) -> Iterator[None]:
    """A handler that the program has set stays, and only the main thread can set any."""
    with ExitStack() as stack:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def sigterm_as_ctrl_c() -> Any:
    return handling(signal.default_int_handler, signal.SIGTERM)
