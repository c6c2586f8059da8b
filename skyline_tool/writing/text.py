"""Write a table as delimited text, in Skyline's invariant style."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_ROWS_PER_WRITE = 50_000


def write_table(
    table: pd.DataFrame, path: Path, separator: str = ",", *, append: bool = False
) -> None:
    """UTF-8, with True and False, empty cells for what is missing, and quotes only where needed.

    pandas writes the same ten times more slowly; pyarrow's writer has other booleans and quotes.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab" if append else "wb") as file:
        if not file.tell():
            file.write((separator.join(table.columns) + "\n").encode())
        for first in range(0, len(table), _ROWS_PER_WRITE):
            part = pa.Table.from_pandas(table[first : first + _ROWS_PER_WRITE], None, False, 1)
            cells = [_cells(column.combine_chunks(), separator) for column in part.columns]
            lines = pc.binary_join_element_wise(*cells, separator, null_handling="replace")
            whole = pa.ListArray.from_arrays([0, len(lines)], lines)
            file.write(pc.binary_join(whole, "\n")[0].as_buffer())
            file.write(b"\n")


def _cells(column: pa.Array, separator: str) -> pa.Array:
    if pa.types.is_boolean(column.type):
        return pc.if_else(column, "True", "False")
    text = column.cast(pa.string())
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return text
    unsafe = pc.match_substring_regex(text, f'[{separator}"\r\n]')
    if not pc.any(unsafe).as_py():
        return text
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(unsafe, quoted, text)
