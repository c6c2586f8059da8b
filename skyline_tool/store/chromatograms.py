"""The chromatograms of a study on disk: a file for each part, which holds its blocks of analytes.

A result folder keeps these files for review.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Self, overload

import numpy as np

from dia_plugins.data.arrays import Records
from dia_plugins.data.blocks import Blocked, TraceBlock, packed
from dia_plugins.data.tables import declare, table_of
from dia_plugins.data.traces import Traces
from skyline_tool.store.arrow_files import read, save_each
from skyline_tool.store.checkpoints import Checkpoints

_ADDRESS = declare(part=np.int32, byte=np.int64, row=np.int32)  # of the block, and in it


@dataclass(frozen=True)
class Store(Blocked):
    """Slices are cheap to make and to send to a worker, and hold no file open."""

    folder: Path
    addresses: Records  # by analyte
    is_checked: bool = False  # on every reading, as files must be that this process did not write
    _latest: dict[tuple[int, int], TraceBlock] = field(default_factory=dict, init=False)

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
        return Traces(**self._fields(*self.addresses[index].item()))

    def blocks(self) -> Iterator[TraceBlock]:
        if self.is_checked:  # compiled code trusts a block's sizes, and Traces checks them
            yield from packed(self)
            return
        where = self.addresses[["part", "byte"]]
        firsts = np.flatnonzero(np.append(len(where), where[1:] != where[:-1])).tolist()
        for first, stop in pairwise([*firsts, len(where)]):
            block = self._block(*where[first].item()).taking(self.addresses["row"][first:stop])
            block.heads["number"] = np.arange(first, stop)
            yield block

    def file_of(self, part: int) -> Path:
        return _file_of(self.folder, part)

    def _fields(self, part: int, byte: int, row: int) -> dict[str, Any]:
        if not (block := self._latest.get((part, byte))):
            self._latest.clear()
            block = self._latest[part, byte] = self._block(part, byte)
        return block.fields_of(row)

    def _block(self, part: int, byte: int) -> TraceBlock:
        return TraceBlock(**read(self.file_of(part), byte, self.is_checked))


def checkpoints_of(folder: Path, part: int) -> Checkpoints:
    """Where a part keeps its chromatograms, and the result of every step."""
    return Checkpoints(folder / f"part{part}")


def store_part(analytes: Iterable[Traces], folder: Path, part: int) -> Records:
    """Returns their addresses, for a Store."""
    counts: list[int] = []

    def arrays() -> Iterator[dict[str, Any]]:
        for block in packed(analytes):
            counts.append(len(block.heads))
            yield block._asdict()

    starts = np.repeat(save_each(arrays(), _file_of(folder, part)), counts)
    rows = np.arange(len(starts)) - starts.searchsorted(starts)
    return table_of(_ADDRESS, len(starts), part=part, byte=starts, row=rows)


def _file_of(folder: Path, part: int) -> Path:
    return checkpoints_of(folder, part).folder / "chromatograms"
