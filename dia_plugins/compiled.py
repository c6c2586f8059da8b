"""The decorator for compiled loops, and the small statistics that they share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from dia_plugins.arrays import Floats

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile on first use and cache on disk.

    Sums may be reordered so that loops vectorise. NaN and infinity keep their meaning, which they
    would not with the flag "nsz": it lets LLVM fold isfinite(a - b) to True. Numba does not notice
    edits to a compiled function that is called from another file: delete __pycache__.
    skyline_tool/warm_up.py must reach every such function, so that the install compiles it.
    """
    options = {"cache": True, "nogil": True, "error_model": "numpy"}
    return cast(_Function, numba.njit(fastmath={"reassoc", "contract"}, **options)(function))


@contextmanager
def on_compile(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a loop has to be compiled, which is slow enough to worry a user."""
    waiting = [announce]

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            while waiting:
                waiting.pop()()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@compiled
def select(values: Floats, rank: int) -> float:
    """The value at a rank (0 is the least), by quickselect. Reorders `values`."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < rank:
            low = left
        if rank < left:
            high = right
    return values[rank]


@compiled
def median(values: Floats) -> float:
    """The median, or NaN of nothing. Reorders `values`."""
    count = len(values)
    if count == 0:
        return np.nan
    return (select(values, (count - 1) // 2) + select(values, count // 2)) / 2


@compiled
def cosine(first: Floats, second: Floats) -> float:
    """The cosine between two vectors, or 0 if either is empty of signal."""
    product = first_square = second_square = 0.0
    for i in range(len(first)):
        product += first[i] * second[i]
        first_square += first[i] * first[i]
        second_square += second[i] * second[i]
    return product / np.sqrt(first_square * second_square) if product != 0 else 0.0


def finite_median(values: Floats) -> float:
    """The median of the finite values, or NaN if there are none."""
    return median(values[np.isfinite(values)].astype(np.float64))
