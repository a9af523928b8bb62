"""Turning a request to end the process into an orderly stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def handling(handler: Callable[..., Any], *numbers: int) -> Iterator[None]:
    """Handles these signals with `handler` for the length of the block.

    A handler that the program has set is left in place. Off the main thread this does nothing,
    since only that thread can set handlers.
    """
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    previous = signal.signal(number, handler)
                    stack.callback(signal.signal, number, previous)
        yield


def sigterm_as_ctrl_c() -> Any:
    return handling(signal.default_int_handler, signal.SIGTERM)
