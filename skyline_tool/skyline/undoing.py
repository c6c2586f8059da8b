"""Take back the last analysis that a document still shows."""

from collections.abc import Iterator
from pathlib import Path

from skyline_tool.errors import InputError
from skyline_tool.exports.batch import MANIFEST, Manifest
from skyline_tool.ledger import Ledger
from skyline_tool.skyline.changes import Changes, ChangeSet
from skyline_tool.skyline.history import AppliedAnalysis, Steps, entries
from skyline_tool.skyline.snapshot import Snapshot
from skyline_tool.skyline.transfer import Transfer


def undo_source(folder: Path) -> Path:
    """The folder whose manifest and undo files come first, as far as the history tells."""
    applied = entries(folder)
    if waiting := [one for one in applied if not one.is_undone]:
        return waiting[0].folder
    if _has_undo_files(folder):
        return folder
    if applied:
        return applied[0].folder
    raise InputError(
        folder, "its input did not say how the document was", "Use Edit > Undo in Skyline"
    )


def undo(transfer: Transfer) -> ChangeSet:
    """The document decides what is in force: the user may have undone it, or not saved an undo."""
    snapshot, applied = transfer.look(), entries(transfer.folder)
    transfer.check_runs(Manifest.read(undo_source(transfer.folder)), snapshot)
    waiting = next((one for one in applied if not one.is_undone), None)
    for entry in applied:
        if entry.is_undone and not _is_back(entry, waiting, snapshot):
            continue
        restored = _undo_entry(entry, transfer, snapshot)
        entry.mark_undone()
        if restored:
            return restored
    if _was_imported_otherwise(transfer.folder, snapshot):
        return _undo_from_files(transfer.folder, transfer, snapshot)
    transfer.document.ledger.note("The document shows none of these results, so nothing changed.")
    return transfer.take_back(snapshot, [])


def _is_back(undone: AppliedAnalysis, waiting: AppliedAnalysis | None, snapshot: Snapshot) -> bool:
    """What has been undone counts only if it is plainly there, not just like what came before."""
    share = undone.share_in_force(snapshot)
    return share > 0.5 and (not waiting or share > waiting.share_in_force(snapshot))


def _undo_entry(entry: AppliedAnalysis, transfer: Transfer, snapshot: Snapshot) -> ChangeSet | None:
    """None if the document shows nothing of it."""
    if entry.analysis is None:
        has_files = _has_undo_files(entry.folder)
        return _undo_from_files(entry.folder, transfer, snapshot) if has_files else None
    steps = entry.steps(snapshot)
    if not any(rows.any() for step in steps for rows in step.in_force().values()):
        return None
    return transfer.take_back(snapshot, _sparing_later_work(steps, transfer.document.ledger))


def _sparing_later_work(steps: Steps, ledger: Ledger) -> Iterator[Changes]:
    """What the document had, in the rows that are still as they were sent."""
    for step in steps:
        before, in_force = step.before, step.in_force()
        values = {name: table.take(in_force[name]) for name, table in before.values.items()}
        are_later = {
            name: ~in_force[name] & (table.moves() | table.rescores(before.state.shown_scores))
            for name, table in before.peaks.items()
        }
        changes, count = before.with_tables(values).sparing(are_later)
        ledger.skip("peaks that have been changed or deleted since", count)
        yield changes


def _undo_from_files(folder: Path, transfer: Transfer, snapshot: Snapshot) -> ChangeSet:
    """An analysis's own undo files, which hold what its input showed."""
    manifest = Manifest.read(folder)
    changes = ChangeSet.of(snapshot, _own_files(folder, "undo", snapshot))
    transfer.check_rows(changes)
    if manifest.keep_manual_peaks:
        changes = transfer.sparing_manual_peaks(changes)
    return transfer.take_back(snapshot, changes)


def _was_imported_otherwise(folder: Path, snapshot: Snapshot) -> bool:
    """By hand or by a batch file: the document is nearer to the results than to their input."""

    def distance(batch: str) -> int:
        return sum(part.distance() for part in _own_files(folder, batch, snapshot))

    return _has_undo_files(folder) and distance("import") < distance("undo")


def _own_files(folder: Path, batch: str, snapshot: Snapshot) -> Iterator[Changes]:
    files = folder / "undo" if batch == "undo" else folder
    changes = ChangeSet.read(snapshot, Manifest.read(folder).batches[batch], files)
    return (part.within(snapshot.outline.annotations) for part in changes)


def _has_undo_files(folder: Path) -> bool:
    batch = (folder / MANIFEST).is_file() and Manifest.read(folder).batches.get("undo")
    return bool(batch and batch.files)
