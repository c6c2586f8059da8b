"""A result folder whose files appear together or not at all."""

import errno
import json
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import filelock

from skyline_tool.errors import InputError, OutputError

RECORD = "run.json"
FORMAT_VERSION = 1
_WORK = ".skydia-work"
_RETRY_S = 0.5
_CARRIED_OVER = "outputs_carried_over"
_ELSEWHERE = "choose another folder with --out"
_MOVE_IT = f"Move it, or {_ELSEWHERE}"

_CURATION = "transitions", "boundaries", "suitability"
_PROTEINS, _NORMALIZED = "protein quantities", "normalized quantities"
_HOLDS: dict[str, tuple[str, ...]] = {
    "curate": _CURATION,
    "score": (*_CURATION, _PROTEINS),
    "normalize": (_PROTEINS, _NORMALIZED),
    **dict.fromkeys(("run", "search"), (*_CURATION, _PROTEINS, _NORMALIZED)),
    "library": ("library",),
}
_SCORING = "score", "run", "search"
_QUANTITIES = "proteins", "peptides", "msstats"
_TABLES = {
    "curate": ("peaks", "transitions"),
    "normalize": ("peaks", *_QUANTITIES),
    **dict.fromkeys(_SCORING, ("peaks", "transitions", *_QUANTITIES)),
    "library": ("components",),
}


@dataclass(frozen=True)
class ResultFolder:
    """Write into `staged`, then `publish`. Files in `path` that are not ours are left alone."""

    path: Path
    inputs: Sequence[Path]

    @property
    def work(self) -> Path:
        """Beside the results, so that a rename is enough and the parts have room."""
        return self.path / _WORK

    @property
    def staged(self) -> Path:
        return self.work / "new"

    @property
    def replaced(self) -> Path:
        return self.work / "old"

    @property
    def scratch(self) -> Path:
        return self.work / "scratch"

    @property
    def unfinished(self) -> Path:
        """For work that outlasts an interruption."""
        return self.work / "unfinished"

    def earlier_command(self) -> str | None:
        """The one whose results are in the folder."""
        path = self.path / RECORD
        return json.loads(path.read_text("utf-8")).get("command") if path.is_file() else None

    def keep_undo_files(self) -> list[Path]:
        """Copy those of the earlier results to where no command replaces them, and say where."""
        files = [
            self.path / name for name in _outputs(self.path) if Path(name).parent.name == "undo"
        ]
        kept = []
        for undo in sorted({file.parent for file in files if file.is_file()}):
            names = (undo / "earlier" / f"{number}_{self.earlier_command()}" for number in count(1))
            kept.append(copy := next(one for one in names if not one.exists()))
            copy.mkdir(parents=True)
            for file in filter(Path.is_file, (file for file in files if file.parent == undo)):
                shutil.copyfile(file, copy / file.name)
            if (batch := copy / "import.txt").is_file():  # it has the full paths of the others
                batch.write_bytes(batch.read_bytes().replace(bytes(undo), bytes(copy)))
        return kept

    def staged_names(self) -> list[str]:
        files = (path for path in self.staged.rglob("*") if path.is_file())
        return sorted(path.relative_to(self.staged).as_posix() for path in files)

    def check(self, names: Sequence[str]) -> None:
        """Refuse unless files of these names can take the place of the earlier results."""
        earlier = _outputs(self.path)
        for name in sorted({*names, *earlier}):
            if (folder := (path := self.path / name).parent).is_file():
                raise OutputError(folder, "is a file, where a folder is needed", _MOVE_IT)
            if not path.exists():
                continue
            if any(map(path.samefile, self.inputs)):
                cause = "is an input, and would be lost with the earlier results"
                raise OutputError(path, cause, _ELSEWHERE.capitalize())
            if name not in earlier:
                cause = "would be replaced, but is not from an earlier SkyDIA run"
                raise OutputError(path, cause, _MOVE_IT)

    def check_writable(self, least_bytes: int) -> None:
        """What would stop the results at the end, as far as it shows at the start."""
        if shutil.disk_usage(self.path).free < least_bytes and not self.unfinished.exists():
            raise OSError(errno.ENOSPC, f"the disk has under {least_bytes / 1e6:,.0f} MB free")
        for path in (self.path / name for name in _outputs(self.path)):
            if path.suffix == ".csv" and path.exists():
                with _closed(path):
                    path.rename(path)

    def publish(self, record: dict[str, Any], carried_over: Sequence[str] = ()) -> dict[str, Any]:
        """Swap the staged files for the earlier results, of which those `carried_over` stay.

        Returns the record as it was saved.
        """
        names, earlier = self.staged_names(), _outputs(self.path)
        self.check(names)
        record = {
            "format_version": FORMAT_VERSION,
            **record,
            "outputs": sorted([*names, *carried_over]),
        }
        if carried_over:
            record[_CARRIED_OVER] = carried_over
        text = json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False)
        (self.work / RECORD).write_text(text + "\n", encoding="utf-8")
        (self.work / RECORD).rename(self.staged / RECORD)
        for source, target in self._moves(earlier):
            if source.exists():
                _move(source, target)
        return json.loads(text)

    def clean_up(self) -> None:
        """Undo a swap that was cut short, even by a process that was killed, and clear the rest."""
        earlier, staged = _outputs(self.replaced), _outputs(self.staged)
        for source, target in reversed(self._moves(earlier)) if staged else ():
            if target.exists() and not source.exists():
                _move(target, source)
        for name in (*earlier, *staged):
            _remove_if_empty(self.path / parent for parent in Path(name).parents[:-1])
        (self.staged / RECORD).unlink(missing_ok=True)  # it marks a swap as unfinished
        for folder in (self.staged, self.replaced, self.scratch):
            shutil.rmtree(folder, ignore_errors=True)

    def _moves(self, earlier: list[str]) -> list[tuple[Path, Path]]:
        """The record leaves first and arrives last, so a folder that has one is whole."""
        arriving = _outputs(self.staged)
        stay = set(read_record(self.staged).get(_CARRIED_OVER, ()) if arriving else ())
        return [
            *((self.path / name, self.replaced / name) for name in earlier if name not in stay),
            *(
                (self.staged / name, self.path / name)
                for name in arriving[::-1]
                if name not in stay
            ),
        ]


def read_record(results: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((results / RECORD).read_text("utf-8")))
    except (OSError, ValueError, TypeError):
        raise InputError(results / RECORD, "is damaged", "Run the analysis again") from None


@contextmanager
def result_folder(
    path: Path, inputs: Sequence[Path], on_wait: Callable[[], None] | None = None
) -> Iterator[ResultFolder]:
    """If another command is writing there: refuse, or else call `on_wait` and wait for it."""
    created = [folder for folder in (path, *path.parents) if not folder.exists()]
    folder = ResultFolder(path, inputs)
    try:
        _outputs(path)  # refuse before the work rather than after it
        with _locked(folder.work, on_wait):
            folder.clean_up()
            try:
                folder.staged.mkdir(exist_ok=True)
                folder.scratch.mkdir(exist_ok=True)
                yield folder
            finally:
                folder.clean_up()
    except (OSError, sqlite3.OperationalError) as error:
        cause = f"results cannot be written here ({getattr(error, 'strerror', None) or error})"
        is_denied = getattr(error, "errno", None) in (errno.EACCES, errno.EPERM, errno.EROFS)
        remedy = (
            "The folder is read-only for you. Get write access" if is_denied else "Free some space"
        )
        raise InputError(path, cause, f"{remedy}, or {_ELSEWHERE}") from error
    finally:
        _remove_if_empty([folder.work, *created])


def mend(path: Path) -> None:
    """Bring back the results of a folder that a killed process has left in mid-swap."""
    if (ResultFolder(path, ()).staged / RECORD).is_file():
        with result_folder(path, (), on_wait=lambda: None):
            pass


@contextmanager
def _locked(work: Path, on_wait: Callable[[], None] | None) -> Iterator[None]:
    """The system frees the lock when its process dies, which tells leftovers from work in hand."""
    lock = filelock.FileLock(work / "lock")
    for attempt in count():
        try:
            work.mkdir(parents=True, exist_ok=True)
            with suppress(NotImplementedError):  # some clusters' file systems have no locks
                lock.acquire(timeout=0)
            break
        except filelock.Timeout:
            if not on_wait:
                cause = "another SkyDIA command is writing here"
                raise InputError(work.parent, cause, f"Wait for it, or {_ELSEWHERE}") from None
            if not attempt:
                on_wait()
            time.sleep(_RETRY_S)
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            (work / "lock").unlink()


def _outputs(folder: Path) -> list[str]:
    """The record in a folder and the files that it lists, if there is one."""
    path = folder / RECORD
    if not path.is_file():
        return []
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        names = [RECORD, *record["outputs"]]
        inside = all((folder / name).resolve().is_relative_to(folder.resolve()) for name in names)
        if record["format_version"] <= FORMAT_VERSION and inside:
            return names
    except (ValueError, KeyError, TypeError):
        pass
    cause = "is not a record that this version of SkyDIA wrote"
    raise InputError(path, cause, _MOVE_IT)


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with _closed(source):
        source.rename(target)


@contextmanager
def _closed(source: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:  # Windows refuses to rename an open file
        remedy = "Close it (in Excel, say) and run again; the earlier results are unchanged"
        raise OutputError(source, "is open in another program, or read-only", remedy) from None


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def main_files(command: str) -> list[str]:
    """Those of its results whose names a user's own files are most likely to have."""
    scored = ["model.json", "skyline/library.blib"] if command in _SCORING else []
    return ["report.html", *scored, *(f"tables/{name}.csv" for name in _TABLES.get(command, ()))]


def lost_by(command: str, folder: Path, steps: Iterable[str] | None = None) -> list[str]:
    """What the folder's results hold and this command's would not, if it takes only these steps."""
    record = read_record(folder) if (folder / RECORD).is_file() else {}
    held = _HOLDS.get(record.get("command", ""), ())
    if record.get("command") == "curate":
        held = record["settings"]["curation"]["steps"]
    return [one for one in held if one not in (steps or _HOLDS.get(command, ()))]
