"""What each `apply` changed, kept apart so that a later analysis cannot replace it.

An entry of skyline/applied is laid out as skyline/ itself is. Its files hold what was sent, and
those in undo/ hold what the document had in the same rows.
"""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from dia_plugins.arrays import Bools
from skyline_tool.errors import InputError
from skyline_tool.exports.batch import MANIFEST, Manifest
from skyline_tool.link.changes import Changes, by_kind
from skyline_tool.link.state import SCORES, State
from skyline_tool.link.tables import Peaks, Table, are_same

APPLIED = "applied"
_UNDONE, _ANALYSIS = "undone", "analysis.txt"


class Step(NamedTuple):
    """The same rows of the same files, before and after a change."""

    before: Changes
    after: Changes

    @classmethod
    def of(cls, changes: Changes, state: State) -> Self:
        after = Changes(by_kind(changes.take(lambda table: table.differs(state)).tables))
        return cls(after.held(state), after)

    def in_force(self, state: State) -> dict[str, Bools]:
        """For each file, the rows that are still as they were sent."""
        return {
            name: _in_force(before, self.after.tables[name], state)
            for name, before in self.before.tables.items()
        }

    def take(self, rows: dict[str, Bools]) -> Self:
        sides = ({name: one.take(rows[name]) for name, one in s.tables.items()} for s in self)
        return type(self)(*map(Changes, sides))

    def then(self, later: Self, state: State) -> Self:
        before = _over(self.before, later.before, state)
        return type(self)(before, _over(later.after, self.after, state))


@dataclass(frozen=True)
class Entry:
    folder: Path

    @property
    def is_undone(self) -> bool:
        return (self.folder / _UNDONE).exists()

    @property
    def analysis(self) -> str | None:
        """None where only the analysis's own undo files were kept, as release 0.1.0 did."""
        path = self.folder / _ANALYSIS
        return path.read_text("ascii") if path.is_file() else None

    def step(self, state: State) -> Step:
        try:
            batches = Manifest.read(self.folder).batches
            before = Changes.read(batches["undo"], self.folder / "undo")
            after = Changes.read(batches["import"], self.folder)
        except InputError as error:
            remedy = f"Delete {self.folder}; that step can then no longer be undone"
            raise InputError(error.file, error.cause, remedy, error.place) from None
        return Step(before.within(state.annotations), after.within(state.annotations))

    def mark_undone(self) -> None:
        with suppress(OSError):  # then the document alone tells that it is undone
            (self.folder / _UNDONE).touch()


def entries(folder: Path) -> list[Entry]:
    """The newest first. `folder` holds a manifest; so does an entry, once it is whole."""
    numbered = (folder / APPLIED / str(n) for n in sorted(_numbers(folder), reverse=True))
    return [Entry(one) for one in (*numbered, folder / APPLIED) if (one / MANIFEST).is_file()]


def record(folder: Path, manifest: Manifest, step: Step, state: State) -> None:
    """Applying one analysis again, say with the filter, is still one step to undo."""
    if not step.after.row_count:
        return
    analysis = _fingerprint(folder, manifest)
    last = next((one for one in entries(folder) if not one.is_undone), None)
    if repeated := last if last and last.analysis == analysis else None:
        earlier = repeated.step(state)
        step = earlier.take(earlier.in_force(state)).then(step, state)
    own = folder / APPLIED / str(max(_numbers(folder), default=0) + 1)
    batches = {"import": step.after.write(own), "undo": step.before.write(own / "undo")}
    (own / _ANALYSIS).write_text(analysis, "ascii")
    replace(manifest, batches=batches).write(own)
    if repeated:
        repeated.mark_undone()


def undo_rank(folder: Path) -> tuple[bool, float]:
    """Highest for what was applied last and has not been undone."""
    ranks = [
        (not one.is_undone, (one.folder / MANIFEST).stat().st_mtime) for one in entries(folder)
    ]
    return max(ranks, default=(False, (folder / MANIFEST).stat().st_mtime))


def _in_force(before: Table, after: Table, state: State) -> Bools:
    if not (isinstance(before, Peaks) and isinstance(after, Peaks)):
        return after.arrived(state) & before.differs(state)
    has_our_scores = before.differs(state) & ~after.rescores(state, state.results[SCORES])
    shows = np.where(are_same(before.rows, after.rows), has_our_scores, before.moves(state))
    return shows & after.are_near(state) & ~after.are_set("TRUE", state)


def _over(top: Changes, bottom: Changes, state: State) -> Changes:
    tables = bottom.tables | top.tables
    # Always laid over something, so that before and after are sorted alike.
    return Changes({n: one.over(bottom.tables.get(n, one), state) for n, one in tables.items()})  # type: ignore[arg-type]


def _numbers(folder: Path) -> Iterator[int]:
    return (int(path.name) for path in (folder / APPLIED).glob("*") if path.name.isdecimal())


def _fingerprint(folder: Path, manifest: Manifest) -> str:
    digests = []
    for name in manifest.batches["import"].files:
        with (folder / name).open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return " ".join(digests)
