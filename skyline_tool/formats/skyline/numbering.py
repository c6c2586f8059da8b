"""Number the runs and transitions of a report in sorted order, so that its own cannot matter."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.data.arrays import Ints
from skyline_tool.formats.skyline.cells import RowError

_SEPARATOR = "\x1f"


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


@dataclass
class Distinct:
    """The distinct combinations of some columns' cells, and the row where each first stood."""

    wanted: Sequence[str]
    names: list[str] = field(default_factory=list)  # those of them that the report has
    numbers: dict[str, int] = field(default_factory=dict)
    first_rows: list[int] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.numbers)

    def number(self, columns: Mapping[str, pa.Array], rows: Ints) -> Ints:
        """The number of each of these `rows`; -1 where its cells are all empty or #N/A."""
        self.names = [name for name in self.wanted if name in columns]
        joined = pc.binary_join_element_wise(*(columns[name] for name in self.names), _SEPARATOR)
        encoded = joined.dictionary_encode()
        index, keys = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        numbers = np.array([self.numbers.get(key, -1) for key in keys], np.int32)
        first = np.unique(index, return_index=True)[1]
        for new in np.flatnonzero(numbers < 0):
            if len(cells := keys[new].split(_SEPARATOR)) > len(self.names):
                raise RowError(first[new], "", "a cell holds the control character 0x1F")
            cells = [cell.lstrip(" ") for cell in cells]
            if not set(cells) <= {"", "#N/A"}:
                numbers[new] = self._number(_SEPARATOR.join(cells), int(rows[first[new]]))
        return numbers[index]

    def add(self, other: "Distinct", first_row: int) -> Ints:
        """Take in those of a later piece of the report. Returns our number for each of them."""
        self.names = other.names or self.names
        found = zip(other.numbers, other.first_rows, strict=True)
        return np.array([self._number(key, first_row + row) for key, row in found], np.int32)

    def text(self, further: Sequence[str] = ()) -> pd.DataFrame:
        """By number. A column that the report lacks, or Skyline could not fill, is empty."""
        cells = pc.split_pattern(pa.array(list(self.numbers)), _SEPARATOR)
        columns = {name: pc.list_element(cells, n) for n, name in enumerate(self.names)}
        table = pa.table(columns).to_pandas()
        table = table.apply(lambda column: column.mask(column.str.startswith("#COLUMN "), ""))
        return table.reindex(columns=list(dict.fromkeys((*self.wanted, *further))), fill_value="")

    def _number(self, key: str, row: int) -> int:
        if key not in self.numbers:
            self.numbers[key] = len(self.numbers)
            self.first_rows.append(row)
        return self.numbers[key]


def hashes_of(texts: "pd.Series[str]", report: Ints | int) -> Ints:
    """Millions of locators would not fit in memory, but their hashes do. They differ by report."""
    return pd.util.hash_array(texts.to_numpy(object), categorize=False).view(np.int64) + report


def repeated(hashes: Iterable[Ints]) -> Ints:
    """Those that occur more than once."""
    every = np.concatenate([np.zeros(0, np.int64), *hashes])
    every.sort()
    return np.unique(every[1:][every[1:] == every[:-1]])
