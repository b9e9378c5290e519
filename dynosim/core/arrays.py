"""Array type names, and the decorators that compile hot loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records = NDArray[Any]  # a structured array: one row per agent, one named field per quantity

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with numba on first use, and keep the machine code on disk."""
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # neither the install nor the user's cache folder can be written to
        return cast(Function, numba.njit(nogil=True, error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """Compile into each caller: a call that passes arrays costs more than a small function's work."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def uncompiled(function: Function) -> Function:
    """The plain Python behind a compiled function, which also works on symbols."""
    return cast(Function, cast(Any, function).py_func)


def rows_of(wanted: Ints, ids: Ints) -> Ints:
    """The row of each wanted id in `ids`, or -1 where it is absent."""
    row_by_id = {identity: row for row, identity in enumerate(ids.tolist())}
    return np.array([row_by_id.get(identity, -1) for identity in wanted.tolist()], dtype=np.int64)
