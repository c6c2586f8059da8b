"""Write a table as delimited text, in Skyline's invariant style."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_ROWS_AT_ONCE = 50_000
# Where the list separator is a semicolon, Excel starts a new cell at each, quoted or not.
_FORMULA = r"(^|[;\t\r\n])([=+@-])"


class Text(NamedTuple):
    header: bytes
    rows: list[bytes]  # many at a time


def write_table(
    table: pd.DataFrame | pa.Table,
    path: Path,
    separator: str = ",",
    *,
    append: bool = False,
    verbatim: bool = False,
) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    header, rows = as_text(as_arrow(table), separator, verbatim=verbatim)
    with path.open("ab" if append else "wb") as file:
        file.writelines(rows if file.tell() else [header, *rows])


def as_arrow(table: pd.DataFrame | pa.Table) -> pa.Table:
    if isinstance(table, pa.Table):
        return table
    return pa.Table.from_pandas(table, preserve_index=False, nthreads=1).replace_schema_metadata()


def as_text(table: pa.Table, separator: str = ",", *, verbatim: bool = False) -> Text:
    """UTF-8, with True and False, empty cells for what is missing, and quotes only where needed.

    Text that a spreadsheet would run as a formula gets an apostrophe, unless `verbatim`, which is
    for what Skyline imports. pyarrow's own writer has other booleans, and quotes all text or none.
    """
    names = _cells(pa.array(table.column_names, pa.string()), separator, verbatim).to_pylist()
    rows = []
    for batch in table.combine_chunks().to_batches(_ROWS_AT_ONCE):
        *cells, last = (_cells(column, separator, verbatim) for column in batch.columns)
        last = pc.binary_join_element_wise(last, "\n", "", null_handling="replace")
        lines = pc.binary_join_element_wise(*cells, last, separator, null_handling="replace")
        rows.append(_characters(lines))
    return Text((separator.join(names) + "\n").encode(), rows)


def _characters(text: pa.Array) -> bytes:
    """Of all cells of a newly made array, one after another."""
    return (text.buffers()[2] or pa.py_buffer(b""))[
        : pc.sum(pc.binary_length(text)).as_py() or 0
    ].to_pybytes()


def _cells(column: pa.Array, separator: str, verbatim: bool) -> pa.Array:
    if pa.types.is_boolean(column.type):
        return pc.if_else(column, "True", "False")
    if pa.types.is_dictionary(column.type):
        return _cells(column.dictionary, separator, verbatim).take(column.indices)
    text = column.cast(pa.string())
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return text
    characters = bytes(text.buffers()[2] or b"")
    if not any(
        mark in characters for mark in f'{separator}"\r\n{"" if verbatim else "=+@-"}'.encode()
    ):
        return text
    encoded = text.dictionary_encode()
    return _escaped(encoded.dictionary, separator, verbatim).take(encoded.indices)


def _escaped(text: pa.Array, separator: str, verbatim: bool) -> pa.Array:
    if not verbatim:
        is_number = pc.match_substring_regex(text, r"^[+-]\d+(\.\d+)?$")
        text = pc.if_else(is_number, text, pc.replace_substring_regex(text, _FORMULA, r"\1'\2"))
    unsafe = pc.match_substring_regex(text, f'[{separator}"\r\n]')
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(unsafe, quoted, text)
