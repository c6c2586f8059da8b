"""Numbers in sorted order, so that the order of a report's rows cannot matter."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dia_plugins.arrays import Ints


def numbered(
    rows: pd.DataFrame, keys: Sequence[str], within: Sequence[str] = ()
) -> "pd.Series[int]":
    """Number the distinct keys, from 0 in each group of `within`."""
    number = rows.groupby([*within, *keys], dropna=False).ngroup()
    if within:
        number -= number.groupby([rows[name] for name in within], dropna=False).transform("min")
    return number


def natural_rank(names: "pd.Series[str]") -> Ints:
    """Ranks in which y9 comes before y10."""

    def padded(name: str) -> tuple[str, str]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name), name

    rank = {name: n for n, name in enumerate(sorted(names.unique(), key=padded))}
    return names.map(rank).to_numpy(np.int64)
