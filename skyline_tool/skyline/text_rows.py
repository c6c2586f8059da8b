"""Rows of text, as Skyline exports and imports them, kept in parts by peptide.

A boundary row changes every label and copy of a peptide, in whichever notation it is given. So the
key is a checksum of the bare sequence, or of a molecule's name, and a part is a range of keys.
"""

import errno
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.chemistry import sequences
from dia_plugins.data.arrays import Bools, Floats, Ints
from skyline_tool.errors import InputError

JOINER = "\x1f"  # in no cell of Skyline's
EMPTY = pa.scalar("")
_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"

PART_BYTES = 16 << 20  # of text
_KEY_BITS = 32


def is_one_of(cells: pa.Array, *texts: str) -> Bools:
    return is_in(cells, pa.array(texts, pa.string()))


def is_in(cells: pa.Array, others: pa.Array) -> Bools:
    return np.asarray(pc.is_in(cells, others), bool)


def positions(cells: pa.Array, others: pa.Array) -> Ints:
    """Where each cell first stands among `others`; -1 if nowhere."""
    return np.asarray(pc.index_in(cells, others).fill_null(-1), np.int64)


def for_each(cells: pa.Array, function: Callable[[str], int]) -> Ints:
    """`function` is called once for each text, in the order in which they first stand."""
    texts = pc.unique(cells)
    return np.fromiter(map(function, texts.to_pylist()), np.int64)[positions(cells, texts)]


def joined(rows: pa.Table, names: Sequence[str], between: str = JOINER) -> pa.Array:
    return pc.binary_join_element_wise(*rows.select(names).columns, pa.scalar(between))


def emptied(cells: pa.Array, where: Bools) -> pa.Array:
    return pc.if_else(where, EMPTY, cells) if where.any() else cells


def with_columns(rows: pa.Table, columns: Mapping[str, pa.Array]) -> pa.Table:
    return pa.table({**dict(zip(rows.column_names, rows.columns, strict=True)), **columns})


def numbers(rows: pa.Table, names: Sequence[str]) -> Floats:
    """(row, name); NaN for whatever is no number."""
    return np.column_stack([_numbers(rows[name]) for name in names])


def same_numbers(first: Floats, second: Floats) -> Bools:
    """Skyline keeps some in single precision."""
    return np.isclose(first, second, 1e-6, 1e-40, equal_nan=True)


def same_cells(first: pa.Array, second: pa.Array) -> Bools:
    """Skyline writes numbers in its own way, and keeps False as no value."""
    is_same = np.array(pc.equal(first, second), bool)
    if is_same.all():
        return is_same
    is_same |= is_one_of(first, "", "False", "NaN") & is_one_of(second, "", "False", "NaN")
    one = _numbers(first)
    return is_same | (same_numbers(one, _numbers(second)) & ~np.isnan(one))


def _numbers(cells: pa.Array) -> Floats:
    text = pc.if_else(pc.match_substring_regex(cells, _NUMBER), cells, pa.scalar("NaN"))
    return np.asarray(text.cast(pa.float64()), float)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="skydia-", ignore_cleanup_errors=True) as folder:
        try:
            yield Path(folder)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            remedy = "Free some space, or set the variable TEMP to another folder, and try again"
            raise InputError(Path(folder).parent, "is full", remedy) from None


def name_keys(names: pa.Array) -> Ints:
    return for_each(names, lambda name: zlib.crc32(name.encode()))


def sequence_keys(modified: pa.Array) -> Ints:
    return for_each(modified, lambda one: zlib.crc32(sequences.bare(one).encode()))


class KeyIndex:
    """The key of each locator or name of a document, in 12 bytes: only its hash is kept."""

    def __init__(self) -> None:
        self._hashes: list[Ints] = [np.zeros(1, np.int64)]  # so that a search has somewhere to end
        self._keys: list[Ints] = [np.zeros(1, np.uint32)]

    def add(self, texts: pa.Array, keys: Ints) -> None:
        """All come before the first look-up."""
        hashes, first = np.unique(for_each(texts, hash), return_index=True)
        self._hashes.append(hashes)
        self._keys.append(keys[first].astype(np.uint32))

    def keys_of(self, texts: pa.Array) -> Ints:
        """What the document lacks is spread over the parts too."""
        (known, keys), hashes = self._sorted, for_each(texts, hash)
        at = np.searchsorted(known, hashes).clip(max=len(known) - 1)
        found, is_unknown = keys[at].astype(np.int64), known[at] != hashes
        if is_unknown.any():
            found[is_unknown] = name_keys(texts.filter(is_unknown))
        return found

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints]:
        hashes, keys = np.concatenate(self._hashes), np.concatenate(self._keys)
        del self._hashes, self._keys
        order = np.argsort(hashes, kind="stable")
        return hashes[order], keys[order]


class Spill:
    """One table. Its parts are files under `scratch`, unless there is only one."""

    def __init__(self, scratch: Path, part_count: int):
        self.row_count, self._part_count = 0, part_count
        self._in_memory: list[pa.Table] = []
        if part_count > 1:
            self._folder = Path(tempfile.mkdtemp(dir=scratch))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def scatter(self, rows: pa.Table, keys: Ints) -> None:
        """Each row goes to the part of its key."""
        parts = (keys * self._part_count) >> _KEY_BITS
        rows = rows.take(np.argsort(parts, kind="stable"))
        counts, self.schema = np.bincount(parts), rows.schema
        for part, end in zip(np.flatnonzero(counts), np.cumsum(counts[counts > 0]), strict=True):
            self.add(int(part), rows[end - counts[part] : end])

    def add(self, part: int, rows: pa.Table) -> None:
        self.schema, self.row_count = rows.schema, self.row_count + len(rows)
        if self._part_count == 1:
            self._in_memory.append(rows)
        elif len(rows):
            with (self._folder / str(part)).open("ab") as file:
                pieces = [] if file.tell() else [rows.schema]
                for piece in (*pieces, *rows.to_batches()):
                    file.write(pa.compress(piece.serialize(), "lz4"))

    def read(self, part: int) -> pa.Table:
        if self._in_memory:
            return pa.concat_tables(self._in_memory)
        if self._part_count == 1 or not (path := self._folder / str(part)).exists():
            return self.schema.empty_table()
        with pa.input_stream(path, compression="lz4") as stream:
            return pa.ipc.open_stream(stream).read_all().combine_chunks()

    def __iter__(self) -> Iterator[pa.Table]:
        return map(self.read, range(self._part_count))
