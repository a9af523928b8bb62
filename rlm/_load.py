"""`rlm.load`, which tells the kinds of saved result apart."""

from typing import Any

from rlm import _archive
from rlm._completion.model import schema
from rlm._completion.model.low_rank_model import LowRankModel
from rlm._files import PathLike
from rlm._tensors import result

_FORMATS = {
    schema.FORMAT: _archive.Format(
        schema.VERSION, lambda *content: LowRankModel(*schema.read(*content))
    ),
    result.FORMAT: _archive.Format(result.VERSION, result.read),
}


def load(path: PathLike) -> Any:
    """The `LowRankModel` or `CPDecomposition` that `save` wrote, in this or an earlier release."""
    return _archive.read(path, _FORMATS)
