"""Array types, and the decorator for the hot loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Codes = NDArray[np.int32]
Flags = NDArray[np.bool_]

# numba checks every signed index for being negative, which shows in the tightest loops.
index: Any = np.uint64

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile a serial kernel that releases the GIL, so that threads can run it side by side."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No writable directory for the cache: compile at every start.
        return cast(_Function, numba.njit(**options)(function))
