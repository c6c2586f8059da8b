"""An input file as a stream of blocks of rows, which workers can parse side by side."""

import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.data.arrays import Ints
from skyline_tool.errors import InputError
from skyline_tool.formats import limits
from skyline_tool.formats.encodings import plain_chunks, system_code_page, wide_encoding
from skyline_tool.formats.limits import UnusableError
from skyline_tool.formats.paths import sha256_of
from skyline_tool.formats.skyline.cells import EXPORT_AGAIN, RowError, refuse
from skyline_tool.formats.skyline.columns import EXPORT_ADVICE, LIST_COLUMNS, match_columns
from skyline_tool.formats.skyline.document.files import (
    SAVE_ADVICE,
    DocumentFiles,
    loose_document,
    zipped_document,
)
from skyline_tool.formats.skyline.document.report import DocumentReport
from skyline_tool.formats.skyline.parsing import EncodingError, Layout, is_utf8, parse_rows
from skyline_tool.formats.skyline.text import find_header, last_row_end
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Advance

FIRST_ROW = 2  # as a spreadsheet counts, unless there is a title: see ReportFile.first_row
BLOCK_BYTES = 4 << 20
_PARQUET_ROWS = 4096
_END_MARKS = b"\x1a\0 "  # some programs mark the end of a file
_DAMAGE = (
    *(EOFError, UnicodeError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile),
    *(pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError, NotImplementedError),
)

# Parses one block when called, here or in a worker: a table of text, under our column names
Block = Callable[[], pa.Table]


class CannotCutError(Exception):
    """The file has line breaks in cells, or a code page, and so must be read as one stream."""


@dataclass
class ReportFile:
    """CSV or TSV, gzipped or not, Parquet, .sky or .sky.zip. `blocks` fills in the later fields."""

    path: Path
    match: Callable[[Path, Sequence[str]], dict[str, int]] = match_columns  # name: position
    ledger: Ledger = field(default_factory=Ledger)
    scratch: Path | None = None  # for the .skyd of an archive; None is the system's folder
    columns: frozenset[str] = frozenset()
    first_row: int = FIRST_ROW
    built_locators: bool = False  # by us, from a document; else Skyline exported them

    @cached_property
    def sha256(self) -> str:
        return sha256_of(self.path)

    def blocks(self, advance: Advance, by_offset: bool = False) -> Generator[Block, None, None]:
        """With `by_offset`, a plain file's blocks read it themselves, or raise CannotCutError."""
        with _refusing(self.path), self.path.open("rb") as file:
            for block in self._blocks(file, advance, by_offset):
                yield partial(_checked, self.path, block)

    def tables(
        self, advance: Advance = lambda _: None, remedy: str = ""
    ) -> Iterator[tuple[int, pa.Table]]:
        """Each block with the number of its first row, which counts from 0 after the header."""
        first = 0
        with closing(self.blocks(advance)) as blocks:
            for block in blocks:
                with self.locating(first, remedy):
                    table = block()
                yield first, table
                first += len(table)

    def whole(self) -> pa.Table:
        """All of a table that has no chromatograms."""
        if not (tables := [table for _, table in self.tables()]):
            raise InputError(self.path, "has no rows", "Export it from Skyline again")
        return pa.concat_tables(tables)

    @contextmanager
    def locating(self, rows: int | Sequence[int] | Ints = 0, remedy: str = "") -> Iterator[None]:
        """Name the place of a RowError, which counts from the row `rows`, or else among them."""
        try:
            yield
        except RowError as error:
            error.remedy = remedy if remedy and error.remedy == EXPORT_AGAIN else error.remedy
            row = rows + error.row if isinstance(rows, int) else rows[error.row]
            raise self.located(error, row) from None

    def located(self, error: RowError, row: int) -> InputError:
        if self.path.suffix.lower() in (".sky", ".zip"):  # a document has no rows to point to
            return InputError(self.path, error.cause, SAVE_ADVICE, error.column)
        column = f", column {error.column}" if error.column else ""
        return InputError(
            self.path, error.cause, error.remedy, f"row {self.first_row + row}{column}"
        )

    def _blocks(
        self, file: io.BufferedReader, advance: Advance, by_offset: bool
    ) -> Iterator[Block]:
        start, suffix, tap = file.peek(64)[:64], self.path.suffix.lower(), _Tap(file, advance)
        if start.startswith(b"PAR1"):
            yield from self._parquet_blocks(file, advance)
        elif start.startswith(b"PK\x03\x04"):
            with zipped_document(file, self.scratch, advance) as files:
                yield from self._document_blocks(files)
        elif suffix == ".sky" or start.lstrip(b"\xef\xbb\xbf").startswith(b"<?xml"):
            with loose_document(self.path, tap.read) as files:
                yield from self._document_blocks(files)
        elif suffix == ".skyd":
            raise UnusableError("holds only chromatograms", "Give the .sky file beside it")
        elif start.startswith(b"\xd0\xcf\x11\xe0"):
            raise UnusableError("is an Excel workbook or a raw data file", EXPORT_ADVICE)
        elif start.startswith(b"\x1f\x8b"):
            yield from self._text_blocks(plain_chunks(_gunzipping(tap)))
        elif by_offset and (layout := self._plain_layout(file)):
            yield from self._spans(file, layout, advance)
        else:
            yield from self._text_blocks(plain_chunks(partial(tap.read, BLOCK_BYTES)))

    def _matched(self, headers: Sequence[str]) -> dict[str, int]:
        if "Intensities" in headers:  # a chromatogram export's TotalArea is not that of a peak
            headers = ["" if header == "TotalArea" else header for header in headers]
        columns = self.match(self.path, headers)
        self.columns = frozenset(columns)
        return columns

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

    def _layout(self, start: bytes) -> Layout:
        header = find_header(start)
        self.first_row = header.row + 1
        return Layout(header, self._matched(header.names))

    def _plain_layout(self, file: BinaryIO) -> Layout | None:
        """Of a file whose bytes are its text, and then it stands at its first row."""
        raw = file.read(BLOCK_BYTES)
        text = next(plain_chunks(iter((raw, b"")).__next__)) if not wide_encoding(raw) else b""
        layout = self._layout(text) if text and raw.endswith(text) else None
        file.seek(len(raw) - len(text) + layout.header.end if layout else 0)
        return layout

    def _spans(self, file: BinaryIO, layout: Layout, advance: Advance) -> Iterator[Block]:
        """Cut at any line break. Each block makes sure that this was not inside quotes."""
        start, size = file.tell(), self.path.stat().st_size
        advance(start)
        while start < size:
            file.seek(start + BLOCK_BYTES)
            stop = min(start + BLOCK_BYTES + len(file.readline(limits.MAX_ROW_BYTES)), size)
            yield partial(_parse_span, self.path, range(start, stop), stop == size, layout)
            advance(stop - start)
            start = stop

    def _text_blocks(self, chunks: Iterator[bytes]) -> Iterator[Block]:
        text = next(chunks, b"")
        layout = self._layout(text)
        text = text[layout.header.end :]
        while True:
            if text.count(b"\n") > limits.MAX_BLOCK_LINES:
                cause = "has over a million empty lines"
                raise UnusableError(cause, "Remove them, or export it again")
            if end := last_row_end(text):
                yield self._text_block(text[:end], layout)
            elif len(text) > limits.MAX_ROW_BYTES:
                yield _endless_row
                return
            if (chunk := next(chunks, None)) is None:
                break
            text = text[end:] + chunk
        if rest := text[end:].rstrip(_END_MARKS):
            yield self._text_block(rest, layout)

    def _text_block(self, text: bytes, layout: Layout) -> Block:
        code_page = layout.header.code_page
        if not code_page and (own := system_code_page()) and not is_utf8(text):
            code_page = own
            self.ledger.note(
                f"{self.path.name} is not UTF-8, so it was read in this computer's code page, "
                f"{code_page}. If names with accents look wrong, save it as CSV UTF-8."
            )
        return partial(parse_rows, text, layout, code_page)


def headers_of(path: Path) -> list[str]:
    """Without reading the rows. A document has those of every column that it can give."""
    headers: list[str] = []

    def peek(_: Path, found: Sequence[str]) -> dict[str, int]:
        headers.extend(found)
        raise LookupError

    with suppress(LookupError):
        next(ReportFile(path, peek).blocks(lambda _: None), None)
    return headers


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    try:
        yield
    except UnusableError as error:
        raise InputError(path, error.cause, error.remedy, error.place) from None
    except (OSError, *_DAMAGE) as error:
        if isinstance(error, OSError) and error.strerror:
            remedy = "Check the path, your access to it, and that no disk is full"
            raise InputError(path, f"cannot be read ({error.strerror})", remedy) from None
        raise InputError(path, f"is damaged ({error})", "Copy or export it again") from None


def _checked(path: Path, block: Block) -> pa.Table:
    with _refusing(path):
        table = block()
    for name in set(table.column_names).difference(LIST_COLUMNS):
        lengths = pc.binary_length(table[name]).to_numpy()
        cause = f"the cell is longer than {limits.MAX_TEXT_BYTES:,} bytes"
        refuse(lengths > limits.MAX_TEXT_BYTES, name, cause)
    return table


def _parse_span(path: Path, span: range, is_last: bool, layout: Layout) -> pa.Table:
    with path.open("rb", buffering=0) as file:
        file.seek(span.start)
        text = file.read(len(span))
    if len(text) < len(span):
        raise EOFError("it was cut short while in use")
    if is_last:
        text = text.rstrip(_END_MARKS).removesuffix(b"\n") + b"\n"
    if last_row_end(text) < len(text):
        raise CannotCutError
    try:
        return parse_rows(text, layout, layout.header.code_page)
    except EncodingError:
        raise CannotCutError from None


class _Tap(io.BufferedIOBase):
    """Counts the bytes on their way through."""

    def __init__(self, file: BinaryIO, advance: Advance):
        self._file, self._advance, self.count = file, advance, 0

    def read(self, size: int | None = -1) -> bytes:
        data = self._file.read(-1 if size is None else size)
        self._advance(len(data))
        self.count += len(data)
        return data


def _gunzipping(tap: _Tap) -> Callable[[], bytes]:
    source = gzip.GzipFile(fileobj=tap)

    def read() -> bytes:
        limits.check_expansion(source.tell(), tap.count)
        return source.read(BLOCK_BYTES)

    return read


def _endless_row() -> pa.Table:
    cause = f"is longer than {limits.MAX_ROW_BYTES >> 20} MB, or has a quote that never closes"
    raise RowError(0, "", cause)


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
