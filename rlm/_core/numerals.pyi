import numpy as np
from numpy.typing import NDArray

def spellings(texts: list[str]) -> NDArray[np.uint8]: ...
