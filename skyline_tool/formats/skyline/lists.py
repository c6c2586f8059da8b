"""The lists of numbers in a report's chromatogram cells."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import compiled, inlined
from skyline_tool.formats.skyline.cells import RowError, short

_UNDEFINED = np.frombuffer(b"NaN,#N/A,Infinity,-Infinity,nan,inf,-inf,", np.uint8).copy()
_POWERS = 10.0 ** np.arange(-300, 301)
_COMMA, _SEMICOLON, _POINT, _MINUS, _PLUS, _ZERO, _SPACE, _E = b",;.-+0 e"


class Lists(NamedTuple):
    values: Floats  # float32, one list after another; NaN where undefined
    edges: Ints  # list n is values[edges[n] : edges[n + 1]]


def uses_semicolons(times: pa.Array) -> bool:
    """Whether lists are written as 12,3;12,4. The first filled cells of the times tell."""
    if pa.types.is_nested(times.type):
        return False
    filled = pc.indices_nonzero(pc.greater(pc.binary_length(times), 4))
    return any(";" in cell for cell in times.take(filled[:20]).to_pylist())


def parse_lists(cells: pa.Array, column: str, semicolons: bool) -> Lists:
    if pa.types.is_nested(cells.type):
        counts = pc.fill_null(pc.list_value_length(cells), 0).to_numpy()
        values = cells.flatten().cast(pa.float32(), safe=False).to_numpy(zero_copy_only=False)
        return Lists(values.copy(), np.concatenate([[0], counts.cumsum(dtype=np.int64)]))
    _, offsets, data = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset).astype(np.int64)
    text = np.frombuffer(data or b"", np.uint8)
    text.flags.writeable = False  # one type for the compiled loop, whoever owns the buffer
    values, edges, row = _parse_lists(text, starts, _SEMICOLON if semicolons else _COMMA)
    if row >= 0:
        item = cells[row].as_py().split(";" if semicolons else ",")[edges[row + 1]]
        raise RowError(row, column, f"item {edges[row + 1] + 1}, {short(item)}, is not a number")
    return Lists(values, edges)


@compiled
def _parse_lists(text: Ints, starts: Ints, separator: int) -> tuple[Floats, Ints, int]:
    """Values, edges, and -1; or else the first bad row, with its bad item's number as its edge."""
    room, whole = len(starts), text[starts[0] : starts[-1]]
    for i in range(len(whole)):
        room += whole[i] == separator
    values, edges, count = np.empty(room, np.float32), np.zeros(len(starts), np.int64), 0
    for row in range(len(starts) - 1):
        cell, at = text[starts[row] : starts[row + 1]], 0
        while at <= len(cell) and len(cell):
            # Most items are plain digits, with or without a point.
            first, decimals = at, 0
            digits, at = _digits(cell, at, 0)
            is_plain = at > first
            if at < len(cell) and cell[np.uint64(at)] == _POINT:
                digits, end = _digits(cell, at + 1, digits)
                decimals, at = end - at - 1, end
            has_ended = at == len(cell) or cell[np.uint64(at)] == separator
            if is_plain and has_ended and at - first < 16:
                value = digits * _POWERS[np.uint64(300 - decimals)]
            else:
                value, at = _parse_item(cell, first, separator)
                if at < 0:
                    edges[row + 1] = count - edges[row]
                    return values, edges, row
            values[np.uint64(count)], count, at = value, count + 1, at + 1
        edges[row + 1] = count
    return values[:count], edges, -1


@inlined
def _digits(cell: Ints, at: int, number: int) -> tuple[int, int]:
    """`number` with the digits from `at` on appended, and the place where they end."""
    while at < len(cell) and np.uint8(cell[np.uint64(at)] - _ZERO) < 10:
        number, at = number * 10 + (cell[np.uint64(at)] - _ZERO), at + 1
    return number, at


@compiled
def _parse_item(cell: Ints, first: int, separator: int) -> tuple[float, int]:
    """The number that starts at `first` and the place where it ends, or -1 if it is none."""
    at, size = first, len(cell)
    while at < size and cell[at] == _SPACE:
        at += 1
    sign, at = _sign(cell, at)
    value, digits, exponent, fraction = 0.0, 0, 0, False
    while at < size and cell[at] != separator:
        if _ZERO <= cell[at] <= _ZERO + 9:
            value, digits, exponent = (
                value * 10 + (cell[at] - _ZERO),
                digits + 1,
                exponent - fraction,
            )
        elif (cell[at] == _POINT or cell[at] == _COMMA) and not fraction:
            fraction = True
        else:
            break
        at += 1
    if digits and at < size and cell[at] | 32 == _E:
        direction, at = _sign(cell, at + 1)
        power = digits = 0
        while at < size and _ZERO <= cell[at] <= _ZERO + 9:
            power, digits, at = min(power * 10 + (cell[at] - _ZERO), 999), digits + 1, at + 1
        exponent += direction * power
    while at < size and cell[at] == _SPACE:
        at += 1
    if digits and (at == size or cell[at] == separator):
        return sign * value * _POWERS[min(max(exponent, -300), 300) + 300], at
    return np.nan, _undefined_end(cell, first, separator)


@compiled
def _sign(cell: Ints, at: int) -> tuple[int, int]:
    if at < len(cell) and (cell[at] == _MINUS or cell[at] == _PLUS):
        return (-1 if cell[at] == _MINUS else 1), at + 1
    return 1, at


@compiled
def _undefined_end(cell: Ints, first: int, separator: int) -> int:
    """Where the item ends if it is empty or one of the words for no value; else -1."""
    end, word = first, 0
    while end < len(cell) and cell[end] != separator:
        end += 1
    for stop in range(len(_UNDEFINED)):
        if _UNDEFINED[stop] == _COMMA:
            same = stop - word == end - first
            for i in range(stop - word):
                same = same and cell[first + i] == _UNDEFINED[word + i]
            if same or end == first:
                return end
            word = stop + 1
    return -1
