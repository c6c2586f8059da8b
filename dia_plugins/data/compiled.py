"""The decorators for compiled loops, and the small statistics that they share."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import IndexDataCacheFile

from dia_plugins.data.arrays import Floats

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,  # nothing calls back from C, and it would take time to compile
}
# A loop holds the values that constants had when it was compiled.
_TUNING = [
    zlib.crc32(one.read_bytes()) for one in sorted(Path(__file__).parents[1].glob("*/tuning.py"))
]


def compiled(function: _Function) -> _Function:
    """Compile on first use and cache on disk.

    Sums may be reordered so that loops vectorise. NaN and infinity keep their meaning, which they
    would not with the flag "nsz": it lets LLVM fold isfinite(a - b) to True. Numba does not notice
    edits to a compiled function that is called from another file: delete __pycache__.
    skyline_tool/commands/warm_up.py must reach every such function, for the install to compile it.
    Numba cannot type `:=` around a call of another one.
    """
    return _cached(function, _nrt=True)


def without_arrays(function: _Function) -> _Function:
    """Like `compiled`, for a function in an inner loop that neither makes nor returns an array.

    It needs no reference counts then, which cost more than the arithmetic of a short window.
    """
    return _cached(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """The same for a small helper, which becomes a part of each caller."""
    return _cached(function, _nrt=False, forceinline=True)


class _Index(IndexDataCacheFile):  # type: ignore[misc]
    def _load_index(self) -> Any:
        """Numba unpickles the types of an earlier release's loop before it sees that it is old."""
        try:
            return super()._load_index()
        except (ImportError, AttributeError):
            return {}


def _cached(function: _Function, **options: bool) -> _Function:
    loop = numba.njit(cache=True, **options, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        index = loop._cache._cache_file
        index.__class__, index._source_stamp = _Index, (index._source_stamp, _TUNING)
    return cast(_Function, loop)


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


@inlined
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


@inlined
def median(values: Floats) -> float:
    """The median, or NaN of nothing. Reorders `values`."""
    count = len(values)
    if count == 0:
        return np.nan
    lower = upper = select(values, count // 2)
    if count % 2 == 0:
        lower = values[0]
        for i in range(count // 2):  # all that `select` left below
            lower = max(lower, values[i])
    return (lower + upper) / 2


@inlined
def tallest_of(intensities: Floats) -> Any:
    """Of float32 values that are not negative. As integers they sort alike, and that vectorises."""
    bits, tallest = intensities.view(np.int32), np.int32(0)
    for i in range(len(bits)):
        tallest = max(tallest, bits[i])
    return np.int32(tallest).view(np.float32)


@inlined
def dot(first: Floats, second: Floats) -> float:
    """For short vectors, on which a call to BLAS would cost more."""
    product = 0.0
    for i in range(len(first)):
        product += first[i] * second[i]
    return product


@inlined
def cosine(first: Floats, second: Floats) -> float:
    """The cosine between two vectors, or 0 if either is empty of signal."""
    product = first_square = second_square = 0.0
    for i in range(len(first)):
        product += first[i] * second[i]
        first_square += first[i] * first[i]
        second_square += second[i] * second[i]
    return product / np.sqrt(first_square * second_square) if product != 0 else 0.0


@compiled
def median_of_finite(values: Floats) -> float:
    """NaN if there are none. Overwrites `values`."""
    count = 0
    for value in values:
        values[count] = value
        count += np.isfinite(value)
    return median(values[:count])


def finite_median(values: Floats) -> float:
    """The same for Python: of any shape and type, which is left as it is."""
    return median_of_finite(values.astype(np.float64).ravel())
