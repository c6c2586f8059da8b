"""The decorators for compiled loops, and the small statistics that they share."""

import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast, dataclass_transform

import numba
import numpy as np
from numba.core import event
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.experimental import structref

from dia_plugins.data.arrays import Bools, Floats, Ints

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class")
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,  # nothing calls back from C, and it would take time to compile
}
_PACKAGE = Path(__file__).parents[1]


def compiled(function: _Function) -> _Function:
    """Compile on first use and cache on disk, with all the compiled functions that it calls.

    Sums may be reordered so that loops vectorise. NaN and infinity keep their meaning, which they
    would not with the flag "nsz": it lets LLVM fold isfinite(a - b) to True.
    skyline_tool/commands/warm_up.py must reach every such function that Python calls, for the
    install to compile it. Numba cannot type `:=` around a call of another one.
    """
    return _loop(function, _nrt=True)


def without_arrays(function: _Function) -> _Function:
    """Like `compiled`, for a function in an inner loop that neither makes nor returns an array.

    It needs no reference counts then, which cost more than the arithmetic of a short window.
    """
    return _loop(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """The same for a small helper, which becomes a part of each caller."""
    return _loop(function, _nrt=False, forceinline=True)


def calling_python(function: _Function) -> _Function:
    """For a function of compiled code that has a block of `numba.objmode`."""
    return cast(_Function, numba.njit(function))


@dataclass_transform()
def struct(kind: type[_Class]) -> type[_Class]:
    """For compiled code, a class of many arrays that is passed by one reference.

    A NamedTuple is passed array by array, each with a reference count. To Python it is opaque.
    """
    structref.define_constructor(kind, _Struct, list(kind.__annotations__))
    return kind


@structref.register
class _Struct(numba.types.StructRef):  # type: ignore[misc]
    def preprocess_fields(self, fields: Any) -> Any:
        return tuple((name, numba.types.unliteral(kind)) for name, kind in fields)


structref.define_boxing(_Struct, structref.StructRefProxy)


def _loop(function: _Function, **options: bool) -> _Function:
    loop = numba.njit(cache=True, **options, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        callee = numba.njit(pipeline_class=_Callee, no_cpython_wrapper=True, **options, **_OPTIONS)
        loop.__class__, loop.as_callee = _Loop, callee(function)
        index = loop._cache._cache_file
        index.__class__, index.source = _Index, Path(function.__code__.co_filename)
    return cast(_Function, loop)


class _Loop(CPUDispatcher):  # type: ignore[misc]
    """Numba would optimize a callee and make its machine code, and again in each caller above it.

    Here only the function that Python calls takes those steps, which shortens compiling.
    """

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self.as_callee)


class _Callee(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Unoptimized(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _Unoptimized(JITCodeLibrary):  # type: ignore[misc]
    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Index(IndexDataCacheFile):  # type: ignore[misc]
    def _load_index(self) -> Any:
        """Numba watches a function's own file, but not those of its callees and constants."""
        self._source_stamp = sorted(_checksums(self.source))
        try:
            return super()._load_index()
        except (ImportError, AttributeError):  # it unpickles old types before it sees their age
            return {}


@cache
def _checksums(source: Path) -> set[int]:
    """Of a file, and of all the files of this package that it imports."""
    text = source.read_text("utf-8")
    found = {zlib.crc32(text.encode())}
    for module, names in re.findall(r"^from dia_plugins\.(\S+) import (.+)", text, re.MULTILINE):
        path = _PACKAGE.joinpath(*module.split("."))
        for imported in (path, *(path / name for name in re.findall(r"\w+", names))):
            if imported.with_suffix(".py").is_file():
                found |= _checksums(imported.with_suffix(".py"))
    return found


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


@compiled
def order_of(values: Floats) -> Ints:
    """As a stable argsort of values that are not NaN. Numba's is slow to compile."""
    order = np.zeros(len(values), np.int64)
    for n, own in enumerate(values):
        ahead = 0
        for k in range(len(values)):
            ahead += (values[k] < own) | ((values[k] == own) & (k < n))
        order[ahead] = n
    return order


@compiled
def where(mask: Bools) -> Any:
    """As np.flatnonzero of one axis, which is slower to compile and to run."""
    places, count = np.empty(len(mask), np.int64), 0
    for n in range(len(mask)):
        places[count] = n
        count += mask[n]
    return places[:count]
