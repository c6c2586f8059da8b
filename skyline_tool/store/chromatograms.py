"""The chromatograms of a study on disk: a file for each part, served one analyte at a time.

A result folder keeps these files for review, so their layout is part of its stored format. Each
analyte has two sizes, the fields of its Traces as JSON, and the bytes of those that are arrays.
"""

import json
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO, Self, overload

import numpy as np

from dia_plugins.data.arrays import Records
from dia_plugins.data.tables import declare, table_of
from dia_plugins.data.traces import Traces
from skyline_tool.store.checkpoints import Checkpoints, whole_file

_ADDRESS = declare(part=np.int32, byte=np.int64)
_READ_BYTES, _ALIGNMENT = 1 << 19, 8
_SIZES = struct.Struct("<QQ")  # of the JSON and of the arrays
_TYPES = {kind: np.dtype(kind) for kind in ("<f4", "<f8", "<i8", "|b1")}
_FIELDS = [one.name for one in fields(Traces)]


@dataclass(frozen=True)
class Store(Sequence[Traces]):
    """Slices are cheap to make and to send to a worker, and hold no file open."""

    folder: Path
    addresses: Records  # by analyte
    is_checked: bool = False  # on every reading, as files must be that this process did not write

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
        return self._read(part, [byte])[0]

    def __iter__(self) -> Iterator[Traces]:
        """Neighbours in a file are read together, as far as they are small."""
        places = self.addresses.tolist()
        for (part, _), own in groupby(places, lambda place: (place[0], place[1] // _READ_BYTES)):
            yield from self._read(part, [byte for _, byte in own])

    def file_of(self, part: int) -> Path:
        return _file_of(self.folder, part)

    def _read(self, part: int, starts: list[int]) -> list[Traces]:
        with self.file_of(part).open("rb") as file:
            known = [_fields_at(file, start) for start in starts]
        return [Traces(**own) if self.is_checked else _unchecked(own) for own in known]


def checkpoints_of(folder: Path, part: int) -> Checkpoints:
    """Where a part keeps its chromatograms, and the result of every step."""
    return Checkpoints(folder / f"part{part}")


def store_part(analytes: Iterable[Traces], folder: Path, part: int) -> Records:
    """Returns their addresses, for a Store."""
    starts = []
    with whole_file(_file_of(folder, part)) as file:
        for traces in analytes:
            starts.append(file.tell())
            file.write(_packed(traces))
    return table_of(_ADDRESS, len(starts), part=part, byte=starts)


def _file_of(folder: Path, part: int) -> Path:
    return checkpoints_of(folder, part).folder / "chromatograms"


def _packed(traces: Traces) -> bytes:
    plain, layout, buffer = {}, [], bytearray()
    for name in _FIELDS:
        if isinstance(value := getattr(traces, name), np.ndarray):
            layout.append((name, value.shape, value.dtype.str, len(buffer)))
            buffer += np.ascontiguousarray(value).data
            buffer += bytes(-len(buffer) % _ALIGNMENT)
        else:
            plain[name] = value
    text = json.dumps([plain, layout], default=np.generic.item).encode()
    return b"".join((_SIZES.pack(len(text), len(buffer)), text, buffer))


def _fields_at(file: BinaryIO, start: int) -> dict[str, Any]:
    file.seek(start)
    text_bytes, array_bytes = _SIZES.unpack(file.read(_SIZES.size))
    plain, layout = json.loads(file.read(text_bytes))
    buffer = bytearray(array_bytes)
    if file.readinto(buffer) < array_bytes:  # type: ignore[attr-defined]
        raise ValueError("the file is cut short")
    arrays = {name: np.ndarray(shape, _TYPES[kind], buffer, at) for name, shape, kind, at in layout}
    return {name: tuple(x) if isinstance(x, list) else x for name, x in plain.items()} | arrays


def _unchecked(known: dict[str, Any]) -> Traces:
    """Without the checks that it has passed already."""
    traces = object.__new__(Traces)
    vars(traces).update(known)
    return traces
