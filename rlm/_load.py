"""`rlm.load`, which tells the kinds of saved result apart."""

from typing import Any

from rlm._lowrank.model import schema
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._posterior import schema as posterior_schema
from rlm._posterior.result import Posterior
from rlm._series import schema as series_schema
from rlm._series.result import SeriesModel
from rlm._storage import archive
from rlm._storage.files import PathLike
from rlm._tensors import schema as cp_schema
from rlm._tensors.result import CPDecomposition

_FORMATS = {
    schema.FORMAT: archive.Format(
        schema.VERSION, lambda *content: LowRankModel(*schema.read(*content))
    ),
    posterior_schema.FORMAT: archive.Format(
        posterior_schema.VERSION, lambda *content: Posterior(*posterior_schema.read(*content))
    ),
    series_schema.FORMAT: archive.Format(
        series_schema.VERSION, lambda *content: SeriesModel(*series_schema.read(*content))
    ),
    cp_schema.FORMAT: archive.Format(
        cp_schema.VERSION, lambda *content: CPDecomposition._from_state(cp_schema.read(*content))
    ),
}


def load(path: PathLike) -> Any:
    """Read a result that its `save` method wrote, in this or an earlier release.

    The file holds no pickle, so loading it runs no code.

    Parameters
    ----------
    path : str or os.PathLike
        The file.

    Returns
    -------
    LowRankModel, Posterior, SeriesModel or CPDecomposition
        Whichever was saved, with its report.

    Raises
    ------
    ValueError
        If the file is damaged, is from a newer format version, or is not one that rlm saved.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> rlm.cp(np.ones((4, 3, 3)), 1).save("terms.rlm")
    >>> rlm.load("terms.rlm").weights.round(4)
    array([6.])
    """
    return archive.read(path, _FORMATS)
