"""Names for the array types that kernels accept."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
# Codes of an identifier over the input's rows, with −1 for a missing value.
Codes = NDArray[np.int32]
# Unsigned, so that numba emits no check for negative indices.
Indices = NDArray[np.uint32]
