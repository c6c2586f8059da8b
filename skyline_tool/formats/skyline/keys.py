"""Number the distinct things, such as runs or transitions, that the rows of a report speak of."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.arrays import Ints
from skyline_tool.formats.skyline.blocks import RowError

_SEPARATOR = "\x1f"


class Keys(NamedTuple):
    """For each row of a block, the cells of some columns joined into one."""

    names: list[str]
    joined: pa.DictionaryArray

    @classmethod
    def of(cls, columns: Mapping[str, pa.Array], wanted: Sequence[str]) -> "Keys":
        names = [name for name in wanted if name in columns]
        joined = pc.binary_join_element_wise(*(columns[name] for name in names), _SEPARATOR)
        return cls(names, joined.dictionary_encode())


class Distinct:
    """The keys of one report, and the row where each first stood."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._numbers: dict[str, int] = {}
        self.first_rows: list[int] = []

    def __len__(self) -> int:
        return len(self._numbers)

    def number(self, keys: Keys, rows: Ints) -> Ints:
        """`rows` are those of the keys. A key whose cells are all empty or #N/A gets -1."""
        self._names = keys.names
        index, texts = keys.joined.indices.to_numpy(), keys.joined.dictionary.to_pylist()
        numbers = np.array([self._numbers.get(text, -1) for text in texts], np.int32)
        first = np.unique(index, return_index=True)[1]
        for new in np.flatnonzero(numbers < 0):
            if len(cells := texts[new].split(_SEPARATOR)) > len(keys.names):
                raise RowError(first[new], "", "a cell holds the control character 0x1F")
            if not set(cells) <= {"", "#N/A"}:
                numbers[new] = self._numbers[texts[new]] = len(self)
                self.first_rows.append(int(rows[first[new]]))
        return numbers[index]

    def text(self, names: Sequence[str]) -> pd.DataFrame:
        """By number. A column that the report lacks, or Skyline could not fill, is empty."""
        table = pd.DataFrame([key.split(_SEPARATOR) for key in self._numbers], None, self._names)
        table = table.apply(lambda column: column.mask(column.str.startswith("#COLUMN "), ""))
        return table.reindex(columns=list(dict.fromkeys(names)), fill_value="")
