"""The one format of checkpoints, parts and stored studies: Arrow streams, and then a checksum.

A value's tables are streams, as are its arrays of each type. The first stream's metadata says in
JSON how they fit together. Reading makes only plain data, so a planted file cannot run code.
"""

import json
import math
import uuid
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.data.arrays import Records
from skyline_tool.errors import InputError

UNFINISHED = ".part"
_CHECKSUM_BYTES = 4
_POOLED_BYTES = 1 << 16  # a stream for each smaller array would cost more than copying them
_CONTAINERS = {one.__name__: one for one in (tuple, set, frozenset, dict, Counter)}


class SummedFile:
    """A file that keeps the checksum of all that is written to it."""

    closed = False

    def __init__(self, file: BinaryIO):
        self._file, self.tell, self.checksum = file, file.tell, zlib.adler32(b"")

    def write(self, data: Any) -> None:
        self.checksum = zlib.adler32(data, self.checksum)
        self._file.write(data)


@contextmanager
def whole_file(path: Path) -> Iterator[SummedFile]:
    """The file appears whole or not at all, with a checksum after its content.

    That tells a file that a power failure has spoiled. Waiting for the disk would cost far more.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"{uuid.uuid4().hex[:12]}{UNFINISHED}")
    try:
        with unfinished.open("wb") as file:
            yield (summed := SummedFile(file))
            file.write(summed.checksum.to_bytes(_CHECKSUM_BYTES))
        unfinished.replace(path)
    finally:
        with suppress(OSError):
            unfinished.unlink()


def is_whole(path: Path) -> bool:
    """Whether a file of `whole_file` still has its checksum."""
    checksum, left = zlib.adler32(b""), path.stat().st_size - _CHECKSUM_BYTES
    with path.open("rb") as file:
        while left > 0 and (chunk := file.read(min(left, 1 << 20))):
            checksum, left = zlib.adler32(chunk, checksum), left - len(chunk)
        return file.read() == checksum.to_bytes(_CHECKSUM_BYTES)


def save(value: object, path: Path, compression: str | None = None) -> None:
    save_each([value], path, compression)


def save_each(values: Iterable[object], path: Path, compression: str | None = None) -> list[int]:
    """Returns the byte at which each value starts, for `load`."""
    starts, options = [], pa.ipc.IpcWriteOptions(compression=compression, use_threads=False)
    with whole_file(path) as file:
        for value in values:
            starts.append(file.tell())
            for table in _Splitter().streams(value):
                with pa.ipc.new_stream(file, table.schema, options=options) as stream:
                    stream.write_table(table)
    return starts


def load(path: Path, start: int = 0) -> Any:
    try:
        return read(path, start)
    except (ValueError, pa.ArrowException) as error:
        raise InputError(path, f"is damaged ({error})", "Run the command again") from None


def read(path: Path, start: int = 0, is_checked: bool = False) -> Any:
    """With `is_checked`, for a file that may have been altered, Arrow validates the tables."""
    with path.open("rb") as file:
        file.seek(start)
        options = pa.ipc.IpcReadOptions(use_threads=False)
        streams = iter(lambda: pa.ipc.open_stream(file, options=options).read_all(), None)
        pools = next(streams)
        layout, count = json.loads(pools.schema.metadata[b"skydia"])
        tables = [next(streams) for _ in range(count)]
    for table in (pools, *tables):
        table.validate(full=is_checked)
    return _Joiner(pools, tables).value(layout)


class _Splitter:
    """Takes a value apart into tables and a layout, which tags all but lists and scalars."""

    def __init__(self) -> None:
        self._tables: list[pa.Table] = []
        self._pools = defaultdict[str, bytearray](bytearray)

    def streams(self, value: object) -> list[pa.Table]:
        layout = json.dumps([self._layout(value), len(self._tables)])
        pools = {kind: _cell(np.frombuffer(own, kind)) for kind, own in self._pools.items()}
        return [pa.table(pools, metadata={"skydia": layout}), *self._tables]

    def _layout(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind is list:
            return list(map(self._layout, value))
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, np.generic):
            return {"scalar": self._array(np.array(value))}
        if kind is bytes:
            return {"bytes": self._array(np.frombuffer(value, np.uint8))}
        if isinstance(value, pd.DataFrame):
            return {"frame": self._table(pa.Table.from_pandas(value, nthreads=1))}
        if isinstance(value, pa.Table):
            return {"table": self._table(value)}
        if kind in _CONTAINERS.values():
            items = value.items() if isinstance(value, dict) else value
            return {kind.__name__: list(map(self._layout, items))}
        if isinstance(value, Enum):
            value = [value.value]
        elif is_dataclass(value):
            value = [getattr(value, one.name) for one in fields(value)]
        _plain_type(kind.__module__, kind.__name__)
        return {"type": [kind.__module__, kind.__name__, *map(self._layout, value)]}

    def _array(self, array: Records) -> Any:
        if names := array.dtype.names:
            columns = {name: _column(array[name]) for name in names}
            return {"records": [self._table(pa.table(columns)), array.dtype.isalignedstruct]}
        if array.nbytes > _POOLED_BYTES:
            return {"array": [self._table(pa.table({"values": array.ravel()})), array.shape]}
        pool = self._pools[array.dtype.name]
        pool += array.tobytes()
        return {"pooled": [array.dtype.name, len(pool) // array.itemsize - array.size, array.shape]}

    def _table(self, table: pa.Table) -> int:
        self._tables.append(table)
        return len(self._tables) - 1


class _Joiner:
    def __init__(self, pools: pa.Table, tables: list[pa.Table]):
        self._tables = tables
        self._pools = {kind: as_numpy(pools[kind][0].values).copy() for kind in pools.column_names}

    def value(self, layout: Any) -> Any:
        if type(layout) is not dict:
            return list(map(self.value, layout)) if type(layout) is list else layout
        match next(iter(layout.items())):
            case "pooled", (kind, first, shape):
                return self._pools[kind][first : first + math.prod(shape)].reshape(shape)
            case "array", (number, shape):
                return as_numpy(self._tables[number]["values"]).reshape(shape).copy()
            case "records", (number, is_aligned):
                return _records(self._tables[number], is_aligned)
            case "scalar", array:
                return self.value(array)[()]
            case "bytes", array:
                return self.value(array).tobytes()
            case "frame", number:
                return self._tables[number].to_pandas(use_threads=False)
            case "table", number:
                return self._tables[number]
            case "type", (module, name, *items):
                return _instance(_plain_type(module, name), list(map(self.value, items)))
            case ("dict" | "Counter") as name, items:
                return _CONTAINERS[name](dict(map(self.value, items)))
            case name, items:
                return _CONTAINERS[name](map(self.value, items))


def as_numpy(column: pa.Array | pa.ChunkedArray) -> Records:
    """Perhaps a view that cannot be written to. Lists of one size become a further axis."""
    array = column
    if isinstance(column, pa.ChunkedArray):  # joining would copy even a single chunk
        array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_fixed_size_list(array.type):
        return as_numpy(array.values).reshape(-1, array.type.list_size)
    return array.to_numpy(zero_copy_only=False)


def _cell(values: Records) -> pa.Array:
    return pa.LargeListArray.from_arrays([0, len(values)], values)


def _column(values: Records) -> pa.Array:
    flat = pa.array(values.ravel())
    return flat if values.ndim == 1 else pa.FixedSizeListArray.from_arrays(flat, values.shape[1])


def _records(table: pa.Table, is_aligned: bool) -> Records:
    columns = dict(zip(table.column_names, map(as_numpy, table.columns), strict=True))
    kinds = [(name, own.dtype, own.shape[1:]) for name, own in columns.items()]
    rows = np.empty(len(table), np.dtype(kinds, align=is_aligned))
    for name, own in columns.items():
        rows[name] = own
    return rows


def _instance(kind: Any, values: list[Any]) -> Any:
    """Without the checks that it has passed already."""
    if issubclass(kind, tuple | Enum):
        return kind(*values)
    made = object.__new__(kind)
    vars(made).update(zip((one.name for one in fields(kind)), values, strict=True))
    return made


@cache
def _plain_type(module: str, name: str) -> type:
    if module.partition(".")[0] in ("dia_plugins", "skyline_tool") and "__" not in module:
        found = getattr(import_module(module), name, None)
        if isinstance(found, type) and (is_dataclass(found) or issubclass(found, tuple | Enum)):
            return found
    raise ValueError(f"{module}.{name} is not plain data")
