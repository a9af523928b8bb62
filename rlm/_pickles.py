"""Public objects pickle as a call of `restore`, with their public name and plain data.

So a pickle names no private class, and the code may be renamed freely. This module's path and
`restore` must stay as they are.
"""

import importlib
from typing import Any, ClassVar, Self, SupportsIndex

VERSION = 1
State = dict[str, Any]


def restore(name: str, version: int, state: State) -> Any:
    if version > VERSION:
        raise ValueError(
            f"this pickle has format version {version}, from a newer rlm; this one reads up to "
            f"version {VERSION}, so upgrade riemannian-lm"
        )
    module, _, kind = name.rpartition(".")
    return getattr(importlib.import_module(module), kind)._from_state(state)


class Picklable:
    """A subclass lists its `_STORED` attributes, or writes `_state` and `_from_state` itself."""

    __slots__ = ()
    _PUBLIC_MODULE: ClassVar[str] = "rlm"
    _STORED: ClassVar[dict[str, str]]
    """Each key of the state, which is fixed, and the attribute that holds it."""

    def _state(self) -> State:
        return {key: getattr(self, attribute) for key, attribute in self._STORED.items()}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(**{attribute: state[key] for key, attribute in cls._STORED.items()})

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        module, name = self._PUBLIC_MODULE, type(self).__name__
        if getattr(importlib.import_module(module), name, None) is not type(self):
            return super().__reduce_ex__(protocol)  # a user's subclass has a name of its own
        return restore, (f"{module}.{name}", VERSION, self._state())
