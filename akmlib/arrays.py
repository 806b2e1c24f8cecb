"""Names for the kinds of array that the library passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # Mostly float64; float32 where memory matters.
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
