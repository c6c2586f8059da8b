"""Find the spectrum files of a document's runs on this computer."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PureWindowsPath

from skyline_tool.errors import InputError
from skyline_tool.formats.limits import UnusableError
from skyline_tool.formats.paths import RunPath
from skyline_tool.formats.skyline.document.sky import Document

_OPEN_FORMATS = ".mzML", ".mzML.gz", ".mzXML", ".mzXML.gz"


def find_runs(document: Path) -> tuple[list[Path], list[str]]:
    """The files that were found, and the names of those that were not."""
    found = {name: _locate(name, document.parent) for name in _recorded_files(document)}
    missing = [PureWindowsPath(name).name for name, path in found.items() if path is None]
    return list(dict.fromkeys(filter(None, found.values()))), missing


@contextmanager
def read_document(path: Path) -> Iterator[Document]:
    try:
        with path.open("rb") as file:
            yield Document(iter(partial(file.read, 1 << 16), b""))
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Save it") from None
    except UnusableError as error:
        raise InputError(path, error.cause, error.remedy, error.place) from None


def _recorded_files(path: Path) -> list[str]:
    with read_document(path) as document:
        return [RunPath.parse(run.cells["FilePath"]).path for run in document.runs]


def _locate(recorded: str, home: Path) -> Path | None:
    """Where it was imported from, or near the document. A converted copy saves converting."""
    own = PureWindowsPath(recorded)
    folders = Path(own.parent.as_posix()), home, home.parent
    names = [own.name] if own.name.endswith(_OPEN_FORMATS) else []
    names += [*(own.stem + ending for ending in _OPEN_FORMATS), own.name]
    places = (folder / name for name in names for folder in folders)
    return next(filter(_exists, places), None)


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # a share that is gone, or closed to this user
        return False
