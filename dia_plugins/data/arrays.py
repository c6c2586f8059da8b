"""Array types, and what NumPy lacks or does slowly."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Records = NDArray[Any]

MAD_TO_SD = 1.4826  # the SD of a normal sample, over its median absolute deviation


def ranges(first: Ints, count: Ints) -> Ints:
    """first[0] to first[0] + count[0] - 1, then the same for the next, in one array."""
    return np.arange(count.sum()) + (first - (count.cumsum() - count)).repeat(count)


def concatenate(tables: Iterable[Records]) -> Records:
    """Like NumPy's, but it never holds the rows twice, nor compares the fields of each table."""
    buffer = bytearray()
    for table in tables:
        buffer += np.ascontiguousarray(table).reshape(-1).view(np.uint8).data
    return np.frombuffer(buffer, table.dtype).reshape(-1, *table.shape[1:])


def finite_medians(rows: Floats) -> Floats:
    """Of each row, without its NaNs; NaN if it has nothing else. Quicker than `np.nanmedian`."""
    if not rows.shape[1]:
        return np.full(len(rows), np.nan)
    count = np.count_nonzero(~np.isnan(rows), axis=1)[:, None]
    return np.take_along_axis(np.sort(rows), np.hstack([count - 1, count]) // 2, 1).mean(1)


def medians_by(number: Ints, rows: Floats) -> Floats:
    """(number, column) of the rows that have each number, from 0."""
    return np.array([finite_medians(rows[number == own].T) for own in range(number.max() + 1)])
