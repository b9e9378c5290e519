"""Array type names, and the decorators that compile hot loops."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

from dynosim.core.code_cache import cache_for, one_process_at_a_time
from dynosim.core.errors import InputError

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records = NDArray[Any]  # a structured array: one row per agent, one named field per quantity

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with numba on first use, and keep the machine code on disk."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    with cache_for(Path(function.__code__.co_filename)) as folder:
        dispatcher = numba.njit(cache=folder is not None, **options)(function)
    if folder is not None and dispatcher is not function:
        dispatcher.compile = one_process_at_a_time(folder / f"{function.__name__}.lock")(dispatcher.compile)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Compile into each caller: a call that passes arrays costs more than a small function's work."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def uncompiled(function: Function) -> Function:
    """The plain Python behind a compiled function, which also works on symbols."""
    return cast(Function, getattr(function, "py_func", function))  # NUMBA_DISABLE_JIT leaves it plain


@inlined
def set_row(array: Floats, row: int, values: Any) -> None:
    """`array[row, : len(values)] = values`. numba takes seconds to compile that form's error message."""
    for column in range(len(values)):
        array[row, column] = values[column]


def record_type(fields: list[Any], *, align: bool = False) -> np.dtype[Any]:
    """A structured type whose rows have their fields as attributes, as in compiled code, also with the compiler off."""
    return np.dtype((np.record, np.dtype(fields, align=align)))


def rows_of(wanted: Ints, ids: Ints) -> Ints:
    """The row of each wanted id in `ids`, or -1 where it is absent."""
    row_by_id = {identity: row for row, identity in enumerate(ids.tolist())}
    return np.array([row_by_id.get(identity, -1) for identity in wanted.tolist()], dtype=np.int64)


def as_array(value: Any, dtype: DTypeLike = float) -> NDArray[Any]:
    """What a plug-in returned, as an array. It may be a list, or a torch tensor with gradients or on a GPU."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().double().numpy()
    try:
        return np.asarray(value, dtype)
    except (TypeError, ValueError, RuntimeError):  # no numbers, or ragged: the caller's shape check reports it
        return np.array(np.nan)


def finite_numbers(value: Any, count: int, message: str) -> Floats:
    """A user's point or pose, as a new array."""
    numbers = as_array(value).copy()
    if numbers.shape != (count,) or not (np.abs(numbers) <= 1e7).all():
        raise InputError(message)
    return numbers
