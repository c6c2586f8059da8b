"""The chromatograms of a study on disk: a file for each part, served one analyte at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Self, overload

import numpy as np

from dia_plugins.arrays import Records
from dia_plugins.tables import declare, table_of
from dia_plugins.traces import Traces
from skyline_tool.execution.resuming import Shelf, load, load_each, save_each

_ADDRESS = declare(part=np.int32, byte=np.int64)
_FILE = "chromatograms"
_READ_BYTES = 1 << 19


@dataclass(frozen=True)
class Store(Sequence[Traces]):
    """Slices are cheap to make and to send to a worker, and hold no file open."""

    folder: Path
    addresses: Records  # by analyte

    def __len__(self) -> int:
        return len(self.addresses)

    @overload
    def __getitem__(self, index: int) -> Traces: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: int | slice) -> Traces | Self:
        if isinstance(index, slice):
            return replace(self, addresses=self.addresses[index])
        part, byte = self.addresses[index].item()
        return load(shelf_of(self.folder, part).folder / _FILE, byte)

    def __iter__(self) -> Iterator[Traces]:
        """Neighbours in a file are read together, as far as they are small."""
        places = self.addresses.tolist()
        for (part, _), own in groupby(places, lambda place: (place[0], place[1] // _READ_BYTES)):
            yield from load_each(shelf_of(self.folder, part).folder / _FILE, (at for _, at in own))


def shelf_of(folder: Path, part: int) -> Shelf:
    """Where a part keeps its chromatograms, and the result of every step."""
    return Shelf(folder / f"part{part}")


def store_part(analytes: Iterable[Traces], folder: Path, part: int) -> Records:
    """Returns their addresses, for a Store."""
    starts = save_each(analytes, shelf_of(folder, part).folder / _FILE)
    return table_of(_ADDRESS, len(starts), part=part, byte=starts)
