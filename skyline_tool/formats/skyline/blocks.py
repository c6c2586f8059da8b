"""An input file as a stream of blocks of rows, which threads can parse side by side."""

import gzip
import hashlib
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from dia_plugins.arrays import Bools
from skyline_tool.errors import InputError
from skyline_tool.execution.progress import Advance
from skyline_tool.formats import limits
from skyline_tool.formats.limits import UnusableError
from skyline_tool.formats.skyline.columns import EXPORT_ADVICE, LIST_COLUMNS, match_columns
from skyline_tool.formats.skyline.document.elements import SAVE_ADVICE
from skyline_tool.formats.skyline.document.files import (
    DocumentFiles,
    loose_document,
    zipped_document,
)
from skyline_tool.formats.skyline.document.report import DocumentReport
from skyline_tool.formats.skyline.text import (
    Header,
    find_header,
    last_row_end,
    plain_chunks,
    system_code_page,
)
from skyline_tool.ledger import Ledger

FIRST_ROW = 2  # as a spreadsheet counts, unless there is a title: see ReportFile.first_row
BLOCK_BYTES = 4 << 20
EXCEL_CELL_LENGTHS = range(32_759, 32_768)  # what Excel leaves of a longer cell
EXCEL_ADVICE = "Export the report again and do not save it in Excel, which cuts long cells"
_PARQUET_ROWS = 4096
_SPACES_ONLY = re.compile(rb"(?m)^ +(?=\r?\n)")
_DAMAGE = (
    *(EOFError, UnicodeError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile),
    *(pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError, NotImplementedError),
)

# Parses one block when called: a table of text, with our names for its columns.
Block = Callable[[], pa.Table]


class RowError(Exception):
    """A fault in a row, counted from the start of its block."""

    def __init__(self, row: int, column: str, cause: str, remedy: str = EXPORT_ADVICE + " again"):
        self.row, self.column, self.cause, self.remedy = int(row), column, cause, remedy

    def located(self, path: Path, first_row: int) -> InputError:
        if path.suffix.lower() in (".sky", ".zip"):  # a document has no rows to point to
            return InputError(path, self.cause, SAVE_ADVICE, self.column)
        place = f"row {first_row + self.row}" + (f", column {self.column}" if self.column else "")
        return InputError(path, self.cause, self.remedy, place)


def refuse(wrong: Bools, column: str, cause: str) -> None:
    """Raise for the first row that is wrong."""
    if wrong.any():
        raise RowError(int(wrong.argmax()), column, cause)


@dataclass
class ReportFile:
    """CSV or TSV, gzipped or not, Parquet, .sky or .sky.zip. `blocks` fills in the later fields."""

    path: Path
    match: Callable[[Path, Sequence[str]], dict[str, int]] = match_columns  # name: position
    ledger: Ledger = field(default_factory=Ledger)
    scratch: Path | None = None  # for the .skyd of an archive; None is the system's folder
    columns: frozenset[str] = frozenset()
    digest: "hashlib._Hash" = field(default_factory=hashlib.sha256)
    first_row: int = FIRST_ROW
    built_locators: bool = False  # by us, from a document; else Skyline exported them

    def blocks(self, advance: Advance) -> Generator[Block, None, None]:
        try:
            with self.path.open("rb") as file:
                for block in self._blocks(file, advance):
                    yield partial(self._parsed, block)
        except (UnusableError, OSError, *_DAMAGE) as error:
            raise self._refusal(error) from None

    def whole(self) -> pa.Table:
        """All of a table that has no chromatograms. Row n of the result is row n + first_row."""
        parts: list[pa.Table] = []
        try:
            with closing(self.blocks(lambda _: None)) as blocks:
                for block in blocks:
                    parts.append(block())
        except RowError as error:
            raise error.located(self.path, self.first_row + sum(map(len, parts))) from None
        if not parts:
            raise InputError(self.path, "has no rows", "Export it from Skyline again")
        return pa.concat_tables(parts)

    def _parsed(self, block: Block) -> pa.Table:
        try:
            table = block()
        except (UnusableError, *_DAMAGE) as error:
            raise self._refusal(error) from None
        for name in set(table.column_names).difference(LIST_COLUMNS):
            lengths = pc.binary_length(table[name]).to_numpy()
            cause = f"the cell is longer than {limits.MAX_TEXT_BYTES:,} bytes"
            refuse(lengths > limits.MAX_TEXT_BYTES, name, cause)
        return table

    def _refusal(self, error: BaseException) -> InputError:
        if isinstance(error, UnusableError):
            return InputError(self.path, error.cause, error.remedy, error.place)
        if isinstance(error, OSError) and error.strerror:
            remedy = "Check the path, your access to it, and that no disk is full"
            return InputError(self.path, f"cannot be read ({error.strerror})", remedy)
        return InputError(self.path, f"is damaged ({error})", "Copy or export it again")

    def _blocks(self, file: io.BufferedReader, advance: Advance) -> Iterator[Block]:
        start, suffix = file.peek(64)[:64], self.path.suffix.lower()
        tap = _Tap(file, self.digest.update, advance)
        if start.startswith(b"PAR1"):
            yield from self._parquet_blocks(file, advance)
            self._hash(file)
        elif start.startswith(b"PK\x03\x04"):
            with zipped_document(file, self.scratch, advance) as files:
                yield from self._document_blocks(files)
            self._hash(file)
        elif suffix == ".sky" or start.lstrip(b"\xef\xbb\xbf").startswith(b"<?xml"):
            with loose_document(self.path, tap.read) as files:
                yield from self._document_blocks(files)
        elif suffix == ".skyd":
            raise UnusableError("holds only chromatograms", "Give the .sky file beside it")
        elif start.startswith(b"\xd0\xcf\x11\xe0"):
            raise UnusableError("is an Excel workbook or a raw data file", EXPORT_ADVICE)
        elif start.startswith(b"\x1f\x8b"):
            yield from self._text_blocks(plain_chunks(_gunzipping(tap)))
        else:
            yield from self._text_blocks(plain_chunks(partial(tap.read, BLOCK_BYTES)))

    def _matched(self, headers: Sequence[str]) -> dict[str, int]:
        if "Intensities" in headers:  # a chromatogram export's TotalArea is not that of a peak
            headers = ["" if header == "TotalArea" else header for header in headers]
        columns = self.match(self.path, headers)
        self.columns = frozenset(columns)
        return columns

    def _hash(self, file: BinaryIO) -> None:
        file.seek(0)
        for chunk in iter(partial(file.read, BLOCK_BYTES), b""):
            self.digest.update(chunk)

    def _document_blocks(self, files: DocumentFiles) -> Iterator[Block]:
        report = DocumentReport(files, self.path.name, self.ledger)
        wanted = {name: report.headers[n] for name, n in self._matched(report.headers).items()}
        self.built_locators = any(header.endswith("Locator") for header in wanted.values())
        self.ledger.note(f"{self.path.name} was read as it was last saved.")
        if self.built_locators:
            self.ledger.note(
                f"Locators for {self.path.name} were built by SkyDIA, not exported by Skyline. If "
                f"Skyline refuses one, it imports nothing from that file. Then: {EXPORT_ADVICE}."
            )
        return report.blocks(wanted)

    def _parquet_blocks(self, file: BinaryIO, advance: Advance) -> Iterator[Block]:
        from pyarrow import parquet

        size, table = file.seek(0, io.SEEK_END), parquet.ParquetFile(file)
        headers, unpacked = table.schema_arrow.names, 0
        wanted = {name: headers[n] for name, n in self._matched(headers).items()}
        if repeated := [header for header in wanted.values() if headers.count(header) > 1]:
            raise UnusableError(f"has two columns named {repeated[0]}", "Remove one")
        groups = map(table.metadata.row_group, range(table.num_row_groups))
        limits.check_expansion(sum(group.total_byte_size for group in groups), size)
        for batch in table.iter_batches(_PARQUET_ROWS, columns=list(set(wanted.values()))):
            limits.check_expansion(unpacked := unpacked + batch.nbytes, size)
            advance(-(-size * len(batch) // max(table.metadata.num_rows, 1)))
            yield partial(_as_text, batch, wanted)

    def _text_blocks(self, chunks: Iterator[bytes]) -> Iterator[Block]:
        text = next(chunks, b"")
        header = find_header(text)
        self.first_row = header.row + 1
        parse = partial(self._parse, header, self._matched(header.names))
        text = text[header.end :]
        while True:
            if end := last_row_end(text):
                yield partial(parse, memoryview(text)[:end])
            elif len(text) > limits.MAX_ROW_BYTES:
                yield _endless_row
                return
            if (chunk := next(chunks, None)) is None:
                break
            text = text[end:] + chunk
        if rest := text[end:].rstrip(b"\x1a\0 "):  # some programs mark the end of a file
            yield partial(parse, memoryview(rest))

    def _parse(self, header: Header, columns: dict[str, int], text: memoryview) -> pa.Table:
        if header.code_page:
            return _parse_text(_recoded(text, header.code_page), header, columns)
        try:
            return _parse_text(text, header, columns)
        except _EncodingError:
            if not (code_page := system_code_page()):
                raise
        self.ledger.note(
            f"{self.path.name} is not UTF-8, so it was read in this computer's code page, "
            f"{code_page}. If names with accents look wrong, save it as CSV UTF-8."
        )
        return _parse_text(_recoded(text, code_page), header, columns)


def headers_of(path: Path) -> list[str]:
    """Without reading the rows. A document has those of every column that it can give."""
    headers: list[str] = []

    def peek(_: Path, found: Sequence[str]) -> dict[str, int]:
        headers.extend(found)
        raise LookupError

    with suppress(LookupError):
        next(ReportFile(path, peek).blocks(lambda _: None), None)
    return headers


class _Tap(io.BufferedIOBase):
    """Hashes and counts the bytes on their way through, so that the file is read only once."""

    def __init__(self, file: BinaryIO, update: Callable[[bytes], None], advance: Advance):
        self._file, self._update, self._advance = file, update, advance
        self.count = 0

    def read(self, size: int | None = -1) -> bytes:
        data = self._file.read(-1 if size is None else size)
        self._update(data)
        self._advance(len(data))
        self.count += len(data)
        return data


def _gunzipping(tap: _Tap) -> Callable[[], bytes]:
    source = gzip.GzipFile(fileobj=tap)

    def read() -> bytes:
        limits.check_expansion(source.tell(), tap.count)
        return source.read(BLOCK_BYTES)

    return read


class _EncodingError(RowError):
    def __init__(self, text: bytes, bad: UnicodeDecodeError, encoding: str):
        cause = f"byte 0x{text[bad.start]:02X} is not {encoding}, and the code page cannot be known"
        super().__init__(text.count(b"\n", 0, bad.start), "", cause, "Save the file as CSV UTF-8")


def _recoded(text: memoryview, code_page: str) -> memoryview:
    try:
        return memoryview(str(text, code_page).encode())
    except UnicodeDecodeError as bad:
        raise _EncodingError(bytes(text), bad, code_page) from None


def _endless_row() -> pa.Table:
    cause = f"is longer than {limits.MAX_ROW_BYTES >> 20} MB, or has a quote that never closes"
    raise RowError(0, "", cause)


def _parse_text(text: memoryview, header: Header, columns: dict[str, int]) -> pa.Table:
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
        if faults and (emptied := _SPACES_ONLY.sub(b"", text)) != text:
            return _parse_text(memoryview(emptied), header, columns)
        raise faults[0] if faults else _unreadable(bytes(text), error) from None
    return pa.table({name: table[str(n)] for name, n in columns.items()})


def _unreadable(text: bytes, error: Exception) -> RowError:
    try:
        text.decode()
    except UnicodeDecodeError as bad:
        return _EncodingError(text, bad, "UTF-8")
    return RowError(0, "", f"the rows from here on cannot be parsed ({error})")


def _as_text(batch: pa.RecordBatch, wanted: dict[str, str]) -> pa.Table:
    """Lists of numbers stay as they are; all else takes the path of a text report."""
    columns = {}
    for name, header in wanted.items():
        column = batch[header]
        column.validate(full=True)  # Parquet does not check that its text is UTF-8
        if name in LIST_COLUMNS and pa.types.is_nested(column.type):
            columns[name] = column.cast(pa.large_list(pa.float32()), safe=False)
        else:
            columns[name] = pc.fill_null(column.cast(pa.string()), "")
    return pa.table(columns)
