"""Array types shared by the package's annotations."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]
# Padded and aligned for the kernels, in float32 or float64.
Factor: TypeAlias = NDArray[Any]
# Series in bundles, as src/kernels/series/series.h lays them out; or other input of those kernels.
Field: TypeAlias = NDArray[np.float32]
Precision: TypeAlias = type[np.float32] | type[np.float64]
Seed: TypeAlias = int | np.random.Generator
