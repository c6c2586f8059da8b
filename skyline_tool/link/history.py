"""What was last applied, kept apart so that a later analysis cannot replace its undo files."""

import shutil
from contextlib import suppress
from pathlib import Path

from skyline_tool.ledger import Ledger
from skyline_tool.writing.batch import MANIFEST

_APPLIED, _UNDONE = "applied", "undone"


def keep_undo(folder: Path, ledger: Ledger) -> None:
    """`folder` holds a manifest. It is copied last, so a copy that has one is whole."""
    kept = folder / _APPLIED
    try:
        if kept.exists():
            (kept / MANIFEST).unlink(missing_ok=True)
            shutil.rmtree(kept)
        kept.mkdir()
        if (folder / "undo").is_dir():
            batch_files = shutil.ignore_patterns("*.txt")  # their paths would be wrong here
            shutil.copytree(folder / "undo", kept / "undo", ignore=batch_files)
        shutil.copyfile(folder / MANIFEST, kept / MANIFEST)
    except OSError as error:
        ledger.note(
            f"{kept} cannot be written ({error.strerror}), so undo works only until the next "
            "analysis into this folder."
        )


def last_applied(folder: Path) -> Path:
    """Without a copy, the results were imported by hand, and undo takes the present files."""
    return folder / _APPLIED if (folder / _APPLIED / MANIFEST).is_file() else folder


def mark_undone(applied: Path) -> None:
    if applied.name == _APPLIED:
        with suppress(OSError):
            (applied / _UNDONE).touch()


def undo_rank(folder: Path) -> tuple[bool, float]:
    """Highest for what was applied last and is still in force."""
    applied = last_applied(folder)
    is_in_force = applied != folder and not (applied / _UNDONE).exists()
    return is_in_force, (applied / MANIFEST).stat().st_mtime
