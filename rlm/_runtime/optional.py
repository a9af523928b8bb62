"""Libraries that only some features need."""

import importlib
from typing import Any

_NAMES_FOR_PIP = {"sklearn": "scikit-learn"}


def require(module: str, extra: str, purpose: str) -> Any:
    """Imports `module`, or raises an ImportError that says how to install it for `purpose`."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py raises the second without a library
        package = module.partition(".")[0]
        message = f"{purpose} needs {_NAMES_FOR_PIP.get(package, package)}; install it"
        if extra:
            message += f", or riemannian-lm[{extra}]"
        if extra == "mpi":
            message += ", and an MPI library such as mpich"
        raise ImportError(message) from error
