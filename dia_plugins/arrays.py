"""Array types, and two ways of joining arrays."""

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
