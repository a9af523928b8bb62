"""Libraries that only some features need."""

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Imports `module`, or raises an ImportError that says how to install it for `purpose`."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py raises the second without a library
        message = f"{purpose} needs {module.partition('.')[0]}; install it"
        if extra:
            message += f", or riemannian-lm[{extra}]"
        if extra == "mpi":
            message += ", and an MPI library such as mpich"
        raise ImportError(message) from error
