"""Keep finished work on disk, so that the same command can go on from it.

Values are pickled, but only arrays, tables and SkyDIA's plain data types are ever unpickled, so a
file that someone else put in a result folder cannot run code.
"""

import hashlib
import pickle
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, is_dataclass
from enum import Enum
from functools import cache, wraps
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, ParamSpec

from skyline_tool.errors import InputError, MishapError
from skyline_tool.ledger import Record
from skyline_tool.version import __version__

_Given = ParamSpec("_Given")

_FORMAT_VERSION = 4  # a change of it, or of the release, discards unfinished work
_CHECKSUM_BYTES = 4
_UNFINISHED = ".part"
_NUMPY_BUILDERS = "dtype", "ndarray", "_reconstruct", "_frombuffer", "scalar"
_PLAIN_TYPES = {("collections", "Counter"), (__name__, "_table_from"), (__name__, "_frame_from")}


@dataclass(frozen=True)
class Checkpoints(MutableMapping[str, Any]):
    """A folder as a dictionary, which any worker can read and write."""

    folder: Path

    def __getitem__(self, name: str) -> Any:
        return load(self.folder / name)

    def __setitem__(self, name: str, value: Any) -> None:
        save(value, self.folder / name)

    def __delitem__(self, name: str) -> None:
        (self.folder / name).unlink(missing_ok=True)

    def __contains__(self, name: object) -> bool:
        return (self.folder / str(name)).exists()

    def __iter__(self) -> Iterator[str]:
        return (path.name for path in self.folder.iterdir())

    def __len__(self) -> int:
        return sum(1 for _ in self)


class _WorkIsMissingError(Exception):
    """What an earlier try had finished is no longer all there, and has been discarded."""


def afresh_if_work_is_missing(command: Callable[_Given, Record]) -> Callable[_Given, Record]:
    """Steps delete what they have used up, so a lack shows only when a later one needs it."""

    @wraps(command)
    def again(*given: _Given.args, **named: _Given.kwargs) -> Record:
        with suppress(_WorkIsMissingError):
            return command(*given, **named)
        return command(*given, **named)

    return again


@contextmanager
def keeping(folder: Path) -> Iterator[None]:
    """The finished work in the folder stays after a failure, unless that work is the cause."""
    is_resumed = any(path.is_file() for path in folder.rglob("*"))
    try:
        yield
    except Exception as error:
        is_mishap = isinstance(error, InputError | MemoryError | OSError)
        if is_resumed and (isinstance(error, FileNotFoundError) or not is_mishap):
            shutil.rmtree(folder, ignore_errors=True)
            raise _WorkIsMissingError from error
        raise
    shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def resumable(parent: Path, key: str) -> Iterator[Path]:
    """The folder for the work with this key. It stays after any failure but a fault in an input
    file, whose mending changes the key.

    Work with another key is discarded, and so is work of which any file is damaged.
    """
    folder = parent / key
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != _UNFINISHED)
    for stale in set(parent.glob("*")) - ({folder} if all(map(is_whole, files)) else set()):
        shutil.rmtree(stale, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with keeping(parent):
            yield folder
    except InputError as error:
        is_mishap = isinstance(error, MishapError) or isinstance(error.__context__, OSError)
        if not (is_mishap or error.file == "Options"):
            shutil.rmtree(parent, ignore_errors=True)
        raise


def identity_of(path: Path) -> list[object]:
    """What changes when a file, or any file in a folder, is edited or replaced."""
    try:
        files = sorted(path.rglob("*")) if path.is_dir() else [path]
        return [(str(one.resolve()), one.stat().st_size, one.stat().st_mtime_ns) for one in files]
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path") from None


def key_of(content: object) -> str:
    """A short name for all that some work depends on."""
    text = repr((_FORMAT_VERSION, __version__, content))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


class SummedFile:
    """A file that keeps the checksum of all that is written to it."""

    def __init__(self, file: BinaryIO):
        self._file, self.tell, self.checksum = file, file.tell, zlib.adler32(b"")

    def write(self, data: Any) -> None:
        flat = pickle.PickleBuffer(data).raw()
        self.checksum = zlib.adler32(flat, self.checksum)
        self._file.write(flat)


@contextmanager
def whole_file(path: Path) -> Iterator[SummedFile]:
    """The file appears whole or not at all, with a checksum after its content.

    That tells a file that a power failure has spoiled. Waiting for the disk would cost far more.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"{uuid.uuid4().hex[:12]}{_UNFINISHED}")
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


def save(value: object, path: Path) -> None:
    save_each([value], path)


def save_each(values: Iterable[object], path: Path) -> list[int]:
    """Returns the byte at which each value starts, for `load`."""
    starts = []
    with whole_file(path) as file:
        for value in values:
            starts.append(file.tell())
            _Saver(file, protocol=5).dump(value)
    return starts


def load(path: Path, start: int = 0) -> Any:
    with path.open("rb") as file:
        try:
            file.seek(start)
            return _Loader(file).load()
        except (pickle.UnpicklingError, EOFError) as error:
            raise InputError(path, f"is damaged ({error})", "Run the command again") from None


class _Saver(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Tables go as Arrow, since pandas' own pickles call too much to be allowed."""
        if isinstance(value, Enum):  # early releases of Python 3.11 would pickle a call of getattr
            return type(value), (value.value,)
        if type(value).__name__ not in ("DataFrame", "Table"):
            return NotImplemented
        import pyarrow as pa

        is_arrow, sink = isinstance(value, pa.Table), pa.BufferOutputStream()
        table = value if is_arrow else pa.Table.from_pandas(value, nthreads=1)
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
        return _table_from if is_arrow else _frame_from, (pickle.PickleBuffer(sink.getvalue()),)


class _Loader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _plain_type(module, name)


@cache
def _plain_type(module: str, name: str) -> Any:
    package = module.partition(".")[0]
    if (module, name) in _PLAIN_TYPES or (package == "numpy" and name in _NUMPY_BUILDERS):
        return pickle.Unpickler(BytesIO()).find_class(module, name)
    if package in ("dia_plugins", "skyline_tool") and "__" not in module:
        found = getattr(import_module(module), name, None)
        if isinstance(found, type) and (is_dataclass(found) or issubclass(found, tuple | Enum)):
            return found
    raise pickle.UnpicklingError(f"{module}.{name} is not plain data")


def _table_from(stream: bytes) -> Any:
    import pyarrow as pa

    return pa.ipc.open_stream(stream).read_all()


def _frame_from(stream: bytes) -> Any:
    return _table_from(stream).to_pandas(use_threads=False)
