"""A result folder whose files appear together or not at all."""

import json
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from skyline_tool.errors import InputError

RECORD = "run.json"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class ResultFolder:
    """Write into `staged`, then `publish`. Files in `path` that are not ours are left alone."""

    path: Path
    work: Path  # beside the results, so that a rename is enough and the store has room
    inputs: Sequence[Path]

    @property
    def staged(self) -> Path:
        return self.work / "new"

    @property
    def scratch(self) -> Path:
        return self.work / "scratch"

    def publish(self, record: dict[str, Any]) -> dict[str, Any]:
        """Swap the staged files for the earlier results. Returns the record as it was saved."""
        files = (path for path in self.staged.rglob("*") if path.is_file())
        names = sorted(path.relative_to(self.staged).as_posix() for path in files)
        record = {"format_version": FORMAT_VERSION, **record, "outputs": names}
        text = json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False)
        (self.staged / RECORD).write_text(text + "\n", encoding="utf-8")

        earlier = _earlier_outputs(self.path)
        for name in {*names, *earlier}:
            path = self.path / name
            if path.exists() and (name not in earlier or any(map(path.samefile, self.inputs))):
                cause = "would be replaced, but is an input or not from an earlier SkyDIA run"
                raise InputError(path, cause, "Move it, or choose another folder with --out")
        # The record leaves first and arrives last, so a folder that has one is whole.
        moves = [(self.path / name, self.work / "old" / name) for name in earlier]
        moves += [(self.staged / name, self.path / name) for name in (*names, RECORD)]
        _move_all([(source, target) for source, target in moves if source.exists()])
        for name in earlier:
            for parent in Path(name).parents[:-1]:
                with suppress(OSError):
                    (self.path / parent).rmdir()
        return json.loads(text)


@contextmanager
def result_folder(path: Path, inputs: Sequence[Path]) -> Iterator[ResultFolder]:
    created, work = [folder for folder in (path, *path.parents) if not folder.exists()], None
    try:
        _earlier_outputs(path)  # refuse before the work rather than after it
        path.mkdir(parents=True, exist_ok=True)
        work = Path(tempfile.mkdtemp(prefix=".skydia-", dir=path))
        folder = ResultFolder(path, work, inputs)
        folder.staged.mkdir()
        folder.scratch.mkdir()
        yield folder
    except OSError as error:
        cause = f"results cannot be written here ({error.strerror or error})"
        raise InputError(
            path, cause, "Free some space, or choose another folder with --out"
        ) from error
    finally:
        if work:
            shutil.rmtree(work, ignore_errors=True)
        for empty in created:
            with suppress(OSError):
                empty.rmdir()


def _earlier_outputs(folder: Path) -> list[str]:
    """The record of an earlier run and the files that it lists, if there was one."""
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
    raise InputError(path, cause, "Move it, or choose another folder with --out")


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename all, or put back those that were done. Windows refuses to rename an open file."""
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
            done.append((source, target))
    except BaseException as error:
        for moved_from, moved_to in reversed(done):
            moved_to.rename(moved_from)
        if isinstance(error, PermissionError):
            remedy = "Close it (in Excel, say) and run again; the earlier results are unchanged"
            raise InputError(source, "is open in another program, or read-only", remedy) from None
        raise
