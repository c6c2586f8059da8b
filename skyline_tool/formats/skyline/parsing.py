"""Parse whole rows of delimited text into a table of text."""

import re
from typing import NamedTuple

import pyarrow as pa
from pyarrow import csv as arrow_csv

from skyline_tool.formats.skyline.cells import EXCEL_ADVICE, EXCEL_CELL_LENGTHS, RowError
from skyline_tool.formats.skyline.text import Header

_SPACES_ONLY = re.compile(rb"(?m)^ +(?=\r?\n)")


class Layout(NamedTuple):
    header: Header
    columns: dict[str, int]  # the position of each that is wanted, by our name


class EncodingError(RowError):
    """The text is not in the encoding that it was taken to have."""


def parse_rows(text: bytes, layout: Layout, code_page: str | None = None) -> pa.Table:
    try:
        return _parse_utf8(text.decode(code_page).encode() if code_page else text, *layout)
    except UnicodeDecodeError as bad:
        encoding = code_page or "UTF-8"
        cause = f"byte 0x{text[bad.start]:02X} is not {encoding}, and the code page cannot be known"
        row = text.count(b"\n", 0, bad.start)
        raise EncodingError(row, "", cause, "Save the file as CSV UTF-8") from None


def is_utf8(text: bytes) -> bool:
    return text.isascii() or text.decode(errors="ignore").encode() == text


def _parse_utf8(text: bytes, header: Header, columns: dict[str, int]) -> pa.Table:
    faults, width = [], len(header.names)

    def on_fault(row: arrow_csv.InvalidRow) -> str:
        cause = f"has {row.actual_columns} cells, not {width}, so it is cut short or misquoted"
        faults.append(RowError(row.number - 1, "", cause))
        if len(row.text) >= EXCEL_CELL_LENGTHS.start:
            faults[-1].remedy = EXCEL_ADVICE
        return "error"

    kept = list(map(str, set(columns.values())))
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(text),
            arrow_csv.ReadOptions(
                use_threads=False,
                block_size=len(text) + 1,
                column_names=list(map(str, range(width))),
            ),
            arrow_csv.ParseOptions(
                delimiter=header.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_fault,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(kept, pa.string()), include_columns=kept
            ),
        )
    except pa.ArrowInvalid as error:
        if faults and (tidied := _without_spaces(text, header.separator)) != text:
            return _parse_utf8(tidied, header, columns)
        if faults:
            raise faults[0] from None
        text.decode()
        raise RowError(0, "", f"the rows from here on cannot be parsed ({error})") from None
    is_spaced = any(column[0].as_py().startswith(" ") for column in table.columns if len(column))
    if is_spaced and (tidied := _without_spaces(text, header.separator)) != text:
        return _parse_utf8(tidied, header, columns)
    return pa.table({name: table[str(n)] for name, n in columns.items()})


def _without_spaces(text: bytes, separator: str) -> bytes:
    """Those that fill a row, or follow a separator. pyarrow takes a quote after them for text."""
    outside_quotes = rb'("[^"]*")|(?<=%b) +' % re.escape(separator).encode()
    return re.sub(outside_quotes, rb"\1", _SPACES_ONLY.sub(b"", text))
