"""Who runs in a race: one of our methods, another library's, or a user's own solver."""

import importlib
import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from rlm._bench.outsider import Solver
from rlm._bench.peers import PEERS
from rlm._bench.plan import Plan
from rlm._runtime.optional import require

Entrant = str | Solver
"""The name of a method of ours, or any other solver."""


def named(methods: Any) -> dict[str, Any]:
    """Each entrant by its name in the table."""
    if isinstance(methods, str) or callable(methods):
        methods = [methods]
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    elif isinstance(methods, Iterable):
        pairs = [(x if isinstance(x, str) else getattr(x, "__name__", repr(x)), x) for x in methods]
    else:
        raise TypeError(f"methods must be a dict or a list of names and functions, not {methods!r}")
    by_name = dict(pairs)
    if not pairs or not all(isinstance(x, str) and x for x in by_name):
        raise ValueError("methods must have at least one entrant, each with a text for its name")
    if clashes := [name for name, method in pairs if by_name[name] != method]:
        raise ValueError(f"two methods are called {clashes[0]!r}; name them apart in a dict")
    return by_name


def entrant_for(method: Any, plan: Plan) -> Entrant:
    if callable(method):
        return method  # type: ignore[no-any-return]
    if isinstance(method, str) and ":" in method:
        return _imported(method)
    peers = {name: x for name, x in PEERS.items() if x.for_tensors == plan.is_tensor}
    if isinstance(method, str) and method in plan.methods:
        return method
    if isinstance(method, str) and (peer := peers.get(method.lower())):
        require(peer.module, "", f"the method {method!r}")
        return peer.solver
    choices = ", ".join(map(repr, [*plan.methods, *peers]))
    raise ValueError(f"each method must be {choices}, or a solver of your own, not {method!r}")


def _imported(path: str) -> Solver:
    """`module:function`. The module may lie in the working folder, as for `python -m`."""
    module, _, name = path.rpartition(":")
    sys.path.insert(0, os.getcwd())
    try:
        importlib.invalidate_caches()
        solver = getattr(importlib.import_module(module.removesuffix(".py")), name)
    except Exception as error:
        raise ValueError(
            f"cannot import the solver {path}: {type(error).__name__}: {error}. Write it as "
            "module:function, for a module that is installed or in the working folder"
        ) from error
    finally:
        sys.path.remove(os.getcwd())
    if not callable(solver):
        raise ValueError(f"{path} is not a function solve(task, record)")
    return solver  # type: ignore[no-any-return]
