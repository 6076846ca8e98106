"""Names for array types. Shapes are given in docstrings, with S scenarios, B buses and D DERs."""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Array = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]
Times = NDArray[np.datetime64]
