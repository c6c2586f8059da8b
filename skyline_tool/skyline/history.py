"""What each `apply` changed, kept apart so that a later analysis cannot replace it.

An entry of skyline/applied is laid out as skyline/ itself is. Its files hold what was sent, and
those in undo/ hold what the document had in the same rows.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

from dia_plugins.data.arrays import Bools
from skyline_tool.errors import InputError
from skyline_tool.exports.batch import MANIFEST, Manifest
from skyline_tool.formats.paths import sha256_of
from skyline_tool.skyline.changes import Changes, ChangeSet
from skyline_tool.skyline.snapshot import Snapshot

APPLIED = "applied"
_UNDONE, _ANALYSIS = "undone", "analysis.txt"


class AppliedStep(NamedTuple):
    """The same rows of the same files in one part, before and after a change."""

    before: Changes
    after: Changes

    @classmethod
    def of(cls, changes: Changes) -> Self:
        after = changes.take(lambda table: table.differs()).by_kind()
        return cls(after.map(lambda table: table.held()), after)

    def in_force(self) -> dict[str, Bools]:
        """For each file, the rows that are still as they were sent."""
        before, after = self
        peaks = {name: after.peaks[name].is_in_force(one) for name, one in before.peaks.items()}
        return peaks | {n: after.values[n].is_in_force(one) for n, one in before.values.items()}

    def then(self, later: Self) -> Self:
        """One step that does what is in force of this one, and the later one."""
        rows = self.in_force()
        before, after = (
            side.with_tables({name: side.tables[name].take(rows[name]) for name in rows})
            for side in self
        )
        return type(self)(before.over(later.before), later.after.over(after))


@dataclass(frozen=True)
class Steps:
    """The AppliedStep of each part."""

    before: ChangeSet
    after: ChangeSet

    @classmethod
    def of(cls, snapshot: Snapshot, steps: Iterable[AppliedStep]) -> Self:
        whole = cls(ChangeSet(snapshot), ChangeSet(snapshot))
        for step in steps:
            whole.before.add(step.before)
            whole.after.add(step.after)
        return whole

    def __iter__(self) -> Iterator[AppliedStep]:
        defined = self.after.snapshot.outline.annotations
        for before, after in zip(self.before, self.after, strict=True):
            yield AppliedStep(before.within(defined), after.within(defined))


@dataclass(frozen=True)
class AppliedAnalysis:
    folder: Path

    @property
    def is_undone(self) -> bool:
        return (self.folder / _UNDONE).exists()

    @property
    def analysis(self) -> str | None:
        """None where only the analysis's own undo files were kept, as release 0.1.0 did."""
        path = self.folder / _ANALYSIS
        return path.read_text("ascii") if path.is_file() else None

    def steps(self, snapshot: Snapshot) -> Steps:
        try:
            batches = Manifest.read(self.folder).batches
            before = ChangeSet.read(snapshot, batches["undo"], self.folder / "undo")
            return Steps(before, ChangeSet.read(snapshot, batches["import"], self.folder))
        except InputError as error:
            remedy = f"Delete {self.folder}; that step can then no longer be undone"
            raise InputError(error.file, error.cause, remedy, error.place) from None

    def share_in_force(self, snapshot: Snapshot) -> float:
        """Of its rows, those that the document still has as they were sent."""
        in_force = total = 0
        for step in () if self.analysis is None else self.steps(snapshot):
            for rows in step.in_force().values():
                in_force, total = in_force + int(rows.sum()), total + len(rows)
        return in_force / (total or 1)

    def mark_undone(self) -> None:
        with suppress(OSError):  # then the document alone tells that it is undone
            (self.folder / _UNDONE).touch()


def entries(folder: Path) -> list[AppliedAnalysis]:
    """The newest first. `folder` holds a manifest; so does an entry, once it is whole."""
    numbered = (folder / APPLIED / str(n) for n in sorted(_numbers(folder), reverse=True))
    return [
        AppliedAnalysis(one) for one in (*numbered, folder / APPLIED) if (one / MANIFEST).is_file()
    ]


def record(folder: Path, manifest: Manifest, changes: ChangeSet) -> None:
    """Applying one analysis again, say with the filter, is still one step to undo.

    It is a new step if something else, such as the results in another folder, came in between.
    """
    if not any(table.differs().any() for part in changes for table in part.tables.values()):
        return
    analysis, parts = _fingerprint(folder, manifest), map(AppliedStep.of, changes)
    last = next((one for one in entries(folder) if not one.is_undone), None)
    is_same = last and last.analysis == analysis and last.share_in_force(changes.snapshot) == 1
    if repeated := last if is_same else None:
        parts = map(AppliedStep.then, repeated.steps(changes.snapshot), parts)
    steps = Steps.of(changes.snapshot, parts)
    own = folder / APPLIED / str(max(_numbers(folder), default=0) + 1)
    batches = {"import": steps.after.write(own), "undo": steps.before.write(own / "undo")}
    (own / _ANALYSIS).write_text(analysis, "ascii")
    replace(manifest, batches=batches).write(own)
    if repeated:
        repeated.mark_undone()


def undo_rank(folder: Path) -> tuple[bool, float]:
    """Highest for what was applied last and has not been undone."""
    ranks = [
        (not one.is_undone, (one.folder / MANIFEST).stat().st_mtime) for one in entries(folder)
    ]
    return max(ranks or [(False, (folder / MANIFEST).stat().st_mtime)])


def _numbers(folder: Path) -> Iterator[int]:
    return (int(path.name) for path in (folder / APPLIED).glob("*") if path.name.isdecimal())


def _fingerprint(folder: Path, manifest: Manifest) -> str:
    return " ".join(sha256_of(folder / name) for name in manifest.batches["import"].files)
