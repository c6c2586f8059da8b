"""A report file as a stream of blocks of rows, which threads can parse side by side."""

import codecs
import csv
import gzip
import hashlib
import io
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from dia_plugins.arrays import Bools
from skyline_tool.errors import InputError
from skyline_tool.progress import Advance
from skyline_tool.reading.columns import EXPORT_ADVICE, LIST_COLUMNS, match_columns

FIRST_ROW = 2  # as a spreadsheet counts
BLOCK_BYTES = 4 << 20
_MAX_ROW_BYTES = 64 << 20
_PARQUET_ROWS = 4096
_QUOTE = ord('"')

# Parses one block when called: a table of text, with our names for its columns.
Block = Callable[[], pa.Table]


class RowError(Exception):
    """A fault in a row, counted from the start of its block."""

    def __init__(self, row: int, column: str, cause: str, remedy: str = EXPORT_ADVICE + " again"):
        self.row, self.column, self.cause, self.remedy = int(row), column, cause, remedy

    def located(self, path: Path, first_row: int) -> InputError:
        place = f"row {first_row + self.row}" + (f", column {self.column}" if self.column else "")
        return InputError(path, self.cause, self.remedy, place)


def refuse(wrong: Bools, column: str, cause: str) -> None:
    """Raise for the first row that is wrong."""
    if wrong.any():
        raise RowError(int(wrong.argmax()), column, cause)


@dataclass
class ReportFile:
    """CSV or TSV, gzipped or not, or Parquet. `blocks` fills in the other fields as it reads."""

    path: Path
    match: Callable[[Path, Sequence[str]], dict[str, int]] = match_columns  # name: position
    columns: frozenset[str] = frozenset()
    digest: "hashlib._Hash" = field(default_factory=hashlib.sha256)

    def blocks(self, advance: Advance) -> Iterator[Block]:
        try:
            with self.path.open("rb") as file:
                start = file.peek(4)[:4]
                if start == b"PAR1":
                    yield from self._parquet_blocks(file, advance)
                elif start == b"PK\x03\x04" or self.path.suffix.lower() in (".sky", ".skyd"):
                    raise InputError(self.path, "is not a report in CSV or Parquet", EXPORT_ADVICE)
                else:
                    source: io.BufferedIOBase = _Tap(file, self.digest.update, advance)
                    if start.startswith(b"\x1f\x8b"):
                        source = gzip.GzipFile(fileobj=source)
                    yield from self._text_blocks(_utf8_chunks(source))
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError, pa.ArrowInvalid) as error:
            raise InputError(
                self.path, f"is damaged ({error})", "Copy or export it again"
            ) from None
        except OSError as error:
            cause = f"cannot be read ({error.strerror or error})"
            raise InputError(self.path, cause, "Check the path and your access to it") from None

    def whole(self) -> pa.Table:
        """All of a table that has no chromatograms. Row n of the result is row n + FIRST_ROW."""
        parts: list[pa.Table] = []
        try:
            for block in self.blocks(lambda _: None):
                parts.append(block())
        except RowError as error:
            raise error.located(self.path, FIRST_ROW + sum(map(len, parts))) from None
        if not parts:
            raise InputError(self.path, "has no rows", "Export it from Skyline again")
        return pa.concat_tables(parts)

    def _text_blocks(self, chunks: Iterator[bytes]) -> Iterator[Block]:
        header, _, rest = next(chunks, b"").partition(b"\n")
        line = header.decode(errors="replace").strip("\r")
        if not line.strip():
            raise InputError(self.path, "has no header", EXPORT_ADVICE, "row 1")
        separator = max(",;\t", key=line.count)
        try:
            headers = next(csv.reader([line], delimiter=separator))
        except csv.Error:
            raise InputError(self.path, "is not a table", EXPORT_ADVICE, "row 1") from None
        columns = self.match(self.path, headers)
        self.columns = frozenset(columns)
        parse = partial(_parse_text, separator=separator, width=len(headers), columns=columns)
        for chunk in chunks:
            text = rest + chunk
            end = _last_row_end(text)
            if not end and len(text) > _MAX_ROW_BYTES:
                break  # a quote that never closes; parsing names the row
            if end:
                yield partial(parse, memoryview(text)[:end])
            rest = text[end:]
        if rest:
            yield partial(parse, memoryview(rest))

    def _parquet_blocks(self, file: BinaryIO, advance: Advance) -> Iterator[Block]:
        from pyarrow import parquet

        for chunk in iter(partial(file.read, BLOCK_BYTES), b""):
            self.digest.update(chunk)
        size, table = file.tell(), parquet.ParquetFile(file)
        headers = table.schema_arrow.names
        wanted = {name: headers[n] for name, n in self.match(self.path, headers).items()}
        self.columns = frozenset(wanted)
        for batch in table.iter_batches(_PARQUET_ROWS, columns=list(wanted.values())):
            advance(-(-size * len(batch) // table.metadata.num_rows))
            yield partial(_as_text, batch, wanted)


class _Tap(io.BufferedIOBase):
    """Hashes and counts the bytes on their way through, so that the file is read only once."""

    def __init__(self, file: BinaryIO, update: Callable[[bytes], None], advance: Advance):
        self._file, self._update, self._advance = file, update, advance

    def read(self, size: int | None = -1) -> bytes:
        data = self._file.read(-1 if size is None else size)
        self._update(data)
        self._advance(len(data))
        return data


def _utf8_chunks(source: io.BufferedIOBase) -> Iterator[bytes]:
    first = source.read(1 << 16)
    chunks = iter(partial(source.read, BLOCK_BYTES), b"")
    if first.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        decoder = codecs.getincrementaldecoder("utf-16")()
        yield decoder.decode(first).encode()
        yield from (decoder.decode(chunk).encode() for chunk in chunks)
    else:
        yield first.removeprefix(codecs.BOM_UTF8)
        yield from chunks


def _last_row_end(text: bytes) -> int:
    """Just past the last line break that is outside quotes; 0 if there is none."""
    end = text.rfind(b"\n")
    quotes = int(np.count_nonzero(np.frombuffer(text, np.uint8, max(end, 0)) == _QUOTE))
    while end >= 0 and quotes % 2:
        previous = text.rfind(b"\n", 0, end)
        end, quotes = previous, quotes - text.count(b'"', previous + 1, end)
    return end + 1


def _parse_text(text: memoryview, separator: str, width: int, columns: dict[str, int]) -> pa.Table:
    faults = []

    def on_fault(row: arrow_csv.InvalidRow) -> str:
        cause = f"has {row.actual_columns} cells, not {width}, so it is cut short or misquoted"
        faults.append(RowError(row.number - 1, "", cause))
        return "error"

    names = {str(n): name for name, n in columns.items()}
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(text),
            arrow_csv.ReadOptions(
                use_threads=False,
                block_size=len(text) + 1,
                column_names=list(map(str, range(width))),
            ),
            arrow_csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_fault,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), include_columns=list(names)
            ),
        )
    except pa.ArrowInvalid as error:
        raise faults[0] if faults else _unreadable(bytes(text), error) from None
    return table.rename_columns(list(names.values()))


def _unreadable(text: bytes, error: Exception) -> RowError:
    try:
        text.decode()
    except UnicodeDecodeError as bad:
        cause = f"byte 0x{text[bad.start]:02X} is not UTF-8, and the code page cannot be known"
        return RowError(text.count(b"\n", 0, bad.start), "", cause, "Save the file as CSV UTF-8")
    return RowError(0, "", f"the rows from here on cannot be parsed ({error})")


def _as_text(batch: pa.RecordBatch, wanted: dict[str, str]) -> pa.Table:
    """Lists of numbers stay as they are; all else takes the path of a text report."""
    columns = {}
    for name, header in wanted.items():
        column = batch[header]
        is_list = name in LIST_COLUMNS and pa.types.is_nested(column.type)
        columns[name] = column if is_list else pc.fill_null(column.cast(pa.string()), "")
    return pa.table(columns)
