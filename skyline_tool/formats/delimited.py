"""Write a table as delimited text, in Skyline's invariant style."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_ROWS_PER_WRITE = 50_000
# Where the list separator is a semicolon, Excel starts a new cell at each, quoted or not.
_FORMULA = r"(^|[;\t\r\n])([=+@-])"


def write_table(
    table: pd.DataFrame,
    path: Path,
    separator: str = ",",
    *,
    append: bool = False,
    verbatim: bool = False,
) -> None:
    """UTF-8, with True and False, empty cells for what is missing, and quotes only where needed.

    Text that a spreadsheet would run as a formula gets an apostrophe, unless `verbatim`, which is
    for what Skyline imports. pandas writes the same ten times more slowly; pyarrow's writer has
    other booleans and quotes.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab" if append else "wb") as file:
        if not file.tell():
            file.write((separator.join(table.columns) + "\n").encode())
        for first in range(0, len(table), _ROWS_PER_WRITE):
            part = pa.Table.from_pandas(table[first : first + _ROWS_PER_WRITE], None, False, 1)
            cells = [
                _cells(column.combine_chunks(), separator, verbatim) for column in part.columns
            ]
            lines = pc.binary_join_element_wise(*cells, separator, null_handling="replace")
            whole = pa.ListArray.from_arrays([0, len(lines)], lines)
            file.write(pc.binary_join(whole, "\n")[0].as_buffer())
            file.write(b"\n")


def _cells(column: pa.Array, separator: str, verbatim: bool) -> pa.Array:
    if pa.types.is_boolean(column.type):
        return pc.if_else(column, "True", "False")
    text = column.cast(pa.string())
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return text
    if not pc.any(pc.match_substring_regex(text, f'[{separator}"\r\n]|{_FORMULA}')).as_py():
        return text
    if not verbatim:
        is_number = pc.match_substring_regex(text, r"^[+-]\d+(\.\d+)?$")
        text = pc.if_else(is_number, text, pc.replace_substring_regex(text, _FORMULA, r"\1'\2"))
    unsafe = pc.match_substring_regex(text, f'[{separator}"\r\n]')
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(unsafe, quoted, text)
