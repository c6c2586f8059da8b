"""The chromatograms of a study on disk: a file for each part, served one analyte at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any, Self, overload

import numpy as np

from dia_plugins.arrays import Records
from dia_plugins.tables import declare, table_of
from dia_plugins.traces import Traces
from skyline_tool.execution.resuming import Shelf, load, load_each, save_each

_ADDRESS = declare(part=np.int32, byte=np.int64)
_FILE = "chromatograms"
_READ_BYTES, _ALIGNMENT = 1 << 19, 8
# The fields of a Traces that are no arrays; the name, shape, type and first byte of the others
_Packed = tuple[dict[str, Any], list[tuple[str, tuple[int, ...], str, int]], bytearray]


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
        return _unpacked(load(shelf_of(self.folder, part).folder / _FILE, byte))

    def __iter__(self) -> Iterator[Traces]:
        """Neighbours in a file are read together, as far as they are small."""
        places = self.addresses.tolist()
        for (part, _), own in groupby(places, lambda place: (place[0], place[1] // _READ_BYTES)):
            packed = load_each(shelf_of(self.folder, part).folder / _FILE, (at for _, at in own))
            yield from map(_unpacked, packed)


def shelf_of(folder: Path, part: int) -> Shelf:
    """Where a part keeps its chromatograms, and the result of every step."""
    return Shelf(folder / f"part{part}")


def store_part(analytes: Iterable[Traces], folder: Path, part: int) -> Records:
    """Returns their addresses, for a Store."""
    starts = save_each(map(_packed, analytes), shelf_of(folder, part).folder / _FILE)
    return table_of(_ADDRESS, len(starts), part=part, byte=starts)


def _packed(traces: Traces) -> _Packed:
    """Pickling its many small arrays one by one would take longer than some steps do."""
    plain, layout, buffer = {}, [], bytearray()
    for name, value in vars(traces).items():
        if isinstance(value, np.ndarray):
            layout.append((name, value.shape, value.dtype.str, len(buffer)))
            buffer += np.ascontiguousarray(value).data
            buffer += bytes(-len(buffer) % _ALIGNMENT)
        else:
            plain[name] = value
    return plain, layout, buffer


def _unpacked(packed: _Packed) -> Traces:
    """Without the checks that it has passed already."""
    (plain, layout, buffer), traces = packed, object.__new__(Traces)
    arrays = {name: np.ndarray(shape, kind, buffer, at) for name, shape, kind, at in layout}
    vars(traces).update(plain, **arrays)
    return traces
