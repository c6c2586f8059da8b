"""The chromatograms of a study on disk: a file for each part, in blocks of analytes.

A block is a table with a row for each analyte and a column for each field of its Traces. An array
is a flat list, with a column for its shape. A result folder keeps these files for review.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self, overload

import numpy as np
import pyarrow as pa

from dia_plugins.data.arrays import Records
from dia_plugins.data.tables import declare, table_of
from dia_plugins.data.traces import Traces
from skyline_tool.store.arrow_files import as_numpy, read, save_each
from skyline_tool.store.checkpoints import Checkpoints

_ADDRESS = declare(part=np.int32, byte=np.int64, row=np.int32)  # of the block, and in it
_BLOCK_BYTES = 1 << 19  # of intensities
_FIELDS, _SHAPE = [one.name for one in fields(Traces)], "_shape"


@dataclass(frozen=True)
class Store(Sequence[Traces]):
    """Slices are cheap to make and to send to a worker, and hold no file open."""

    folder: Path
    addresses: Records  # by analyte
    is_checked: bool = False  # on every reading, as files must be that this process did not write
    _latest: dict[tuple[int, int], "_Block"] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.folder, self.addresses, self.is_checked)

    def __len__(self) -> int:
        return len(self.addresses)

    @overload
    def __getitem__(self, index: int) -> Traces: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: int | slice) -> Traces | Self:
        if isinstance(index, slice):
            return replace(self, addresses=self.addresses[index])
        known = self._fields(*self.addresses[index].item())
        return Traces(**known) if self.is_checked else _unchecked(known)

    def file_of(self, part: int) -> Path:
        return _file_of(self.folder, part)

    def _fields(self, part: int, byte: int, row: int) -> dict[str, Any]:
        if not (block := self._latest.get((part, byte))):
            self._latest.clear()
            block = _Block(read(self.file_of(part), byte, self.is_checked))
            self._latest[part, byte] = block
        return block.fields_of(row)


def checkpoints_of(folder: Path, part: int) -> Checkpoints:
    """Where a part keeps its chromatograms, and the result of every step."""
    return Checkpoints(folder / f"part{part}")


def store_part(analytes: Iterable[Traces], folder: Path, part: int) -> Records:
    """Returns their addresses, for a Store."""
    counts: list[int] = []

    def tables() -> Iterator[pa.Table]:
        for block in _blocks(analytes):
            counts.append(len(block))
            yield _table_of(block)

    starts = np.repeat(save_each(tables(), _file_of(folder, part)), counts)
    rows = np.arange(len(starts)) - starts.searchsorted(starts)
    return table_of(_ADDRESS, len(starts), part=part, byte=starts, row=rows)


def _file_of(folder: Path, part: int) -> Path:
    return checkpoints_of(folder, part).folder / "chromatograms"


def _blocks(analytes: Iterable[Traces]) -> Iterator[list[Traces]]:
    block, size = list[Traces](), 0
    for traces in analytes:
        block.append(traces)
        if (size := size + traces.intensities.nbytes) >= _BLOCK_BYTES:
            yield block
            block, size = [], 0
    if block:
        yield block


def _table_of(block: list[Traces]) -> pa.Table:
    columns: dict[str, Any] = {}
    for name in _FIELDS:
        cells = [getattr(one, name) for one in block]
        if arrays := [one.ravel() for one in cells if isinstance(one, np.ndarray)]:
            edges = np.cumsum([0, *(0 if one is None else one.size for one in cells)])
            columns[name] = pa.LargeListArray.from_arrays(edges, np.concatenate(arrays))
            columns[name + _SHAPE] = [None if one is None else one.shape for one in cells]
        else:
            columns[name] = cells
    return pa.table(columns)


class _Block:
    def __init__(self, table: pa.Table):
        columns = dict(zip(table.column_names, table.columns, strict=True))
        self._arrays, self._cells = {}, {}
        for name in columns.keys() & _FIELDS:
            if shapes := columns.get(name + _SHAPE):
                lists = columns[name].chunk(0)
                values = as_numpy(lists.values).copy()  # compiled loops take writable arrays
                self._arrays[name] = values, lists.offsets.to_pylist(), shapes.to_pylist()
            else:
                cells = columns[name].to_pylist()
                self._cells[name] = [tuple(x) if isinstance(x, list) else x for x in cells]

    def fields_of(self, row: int) -> dict[str, Any]:
        return {name: cells[row] for name, cells in self._cells.items()} | {
            name: shapes[row] and values[edges[row] : edges[row + 1]].reshape(shapes[row])
            for name, (values, edges, shapes) in self._arrays.items()
        }


def _unchecked(known: dict[str, Any]) -> Traces:
    """Without the checks that it has passed already."""
    traces = object.__new__(Traces)
    vars(traces).update(known)
    return traces
