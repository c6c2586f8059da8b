"""Array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Records = NDArray[Any]


def ranges(first: Ints, count: Ints) -> Ints:
    """first[0] to first[0] + count[0] - 1, then the same for the next, in one array."""
    return np.arange(count.sum()) + (first - (count.cumsum() - count)).repeat(count)
