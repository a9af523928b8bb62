"""What the benchmarks share: the data folder, a clock, and a Markdown table."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import rlm

DATA = Path(os.environ.get("RLM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
THREADS = 2
PLAIN = {"ridge": 0, "biases": False}


def begin() -> None:
    """Prints what the figures were measured on. Each benchmark reports failures in its own way."""
    warnings.simplefilter("ignore")
    rlm.show_config()


def timed(function: Callable[..., Any], *arguments: Any, **named: Any) -> tuple[Any, float]:
    began = perf_counter()
    return function(*arguments, **named), perf_counter() - began


def fastest(rounds: int, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    return min((timed(function, *arguments, **named) for _ in range(rounds)), key=lambda x: x[1])


def in_turns(rounds: int, *functions: Callable[[], Any]) -> list[float]:
    """Each one's median time."""
    return list(np.median([[timed(f)[1] for f in functions] for _ in range(rounds)], axis=0))


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
