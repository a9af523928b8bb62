"""Libraries that only some features need."""

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py raises the second without a library
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}; install it"
            + f", or riemannian-lm[{extra}]" * bool(extra)
            + (", and an MPI library such as mpich" if extra == "mpi" else "")
        ) from error
