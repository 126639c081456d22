"""Type aliases used throughout the package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
#: Whatever users pass as data or ids: frames, series, arrays or lists.
Data = Any
