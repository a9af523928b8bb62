"""`rlm.load`, which tells the kinds of saved result apart."""

from typing import Any

from rlm import _archive
from rlm._completion import model_file
from rlm._completion.model import LowRankModel
from rlm._files import PathLike
from rlm._tensors import result

_FORMATS = {
    model_file.FORMAT: _archive.Format(
        model_file.VERSION, lambda *content: LowRankModel(*model_file.read(*content))
    ),
    result.FORMAT: _archive.Format(result.VERSION, result.read),
}


def load(path: PathLike) -> Any:
    """The `LowRankModel` or `CPDecomposition` that `save` wrote, in this or an earlier release."""
    return _archive.read(path, _FORMATS)
