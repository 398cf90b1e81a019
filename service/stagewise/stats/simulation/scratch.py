"""Large arrays that each thread uses again for its next batch.

Fresh ones cost a page fault for every few patients, and the faults of two threads wait for each other.
"""

import math
import threading
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_own = threading.local()


def scratch(name: str, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Not initialised, and valid until this thread asks for the same name again."""
    arrays, size = vars(_own), math.prod(shape)
    if name not in arrays or len(arrays[name]) < size:
        arrays[name] = np.empty(size + size // 8, dtype)
    return np.reshape(arrays[name][:size], shape)
