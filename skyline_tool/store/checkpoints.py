"""Keep finished work on disk, so that the same command can go on from it."""

import hashlib
import shutil
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

from skyline_tool.errors import InputError, MishapError
from skyline_tool.ledger import Record
from skyline_tool.store.arrow_files import UNFINISHED, is_whole, load, save
from skyline_tool.version import __version__

_Given = ParamSpec("_Given")

_FORMAT_VERSION = 5  # a change of it, or of the release, discards unfinished work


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
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != UNFINISHED)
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
