"""Take back the last analysis that a document still shows."""

from pathlib import Path

from skyline_tool.errors import InputError
from skyline_tool.exports.batch import Manifest
from skyline_tool.link.changes import Changes
from skyline_tool.link.history import Entry, entries
from skyline_tool.link.state import State
from skyline_tool.link.transfer import Transfer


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


def undo(transfer: Transfer) -> Changes:
    """The document decides what is in force: the user may have undone it, or not saved an undo."""
    state, applied = transfer.look(), entries(transfer.folder)
    transfer.check_runs(Manifest.read(undo_source(transfer.folder)), state)
    waiting = next((one for one in applied if not one.is_undone), None)
    # What has been undone counts only if it is plainly there, and not just like what came before.
    least_share = max(0.5, _share_in_force(waiting, state) if waiting else 0)
    for entry in applied:
        if entry.is_undone and _share_in_force(entry, state) <= least_share:
            continue
        if changes := _from_entry(entry, transfer, state):
            changes = _take_back(changes, transfer, state)
        entry.mark_undone()
        if changes:
            return changes
    if _was_imported_otherwise(transfer.folder, state):
        return _take_back(_from_files(transfer.folder, transfer, state), transfer, state)
    transfer.document.ledger.note("The document shows none of these results, so nothing changed.")
    return _take_back(Changes({}), transfer, state)


def _take_back(changes: Changes, transfer: Transfer, state: State) -> Changes:
    changes = transfer.importable(changes, state)
    transfer.send(changes, changes.to_send(state, undoing=True), state)
    return changes


def _share_in_force(entry: Entry, state: State) -> float:
    if entry.analysis is None:
        return 0
    step = entry.step(state)
    return sum(int(rows.sum()) for rows in step.in_force(state).values()) / (
        step.after.row_count or 1
    )


def _from_entry(entry: Entry, transfer: Transfer, state: State) -> Changes | None:
    """The rows that are still as they were sent, so that later work stays."""
    if entry.analysis is None:
        return _from_files(entry.folder, transfer, state) if _has_undo_files(entry.folder) else None
    step = entry.step(state)
    in_force = step.in_force(state)
    if not any(rows.any() for rows in in_force.values()):
        return None
    values = {name: table.take(in_force[name]) for name, table in step.before.values.items()}
    changes = Changes(step.before.tables | values)
    are_later = {
        name: ~in_force[name] & (table.moves(state) | table.rescores(state, state.shown_scores))
        for name, table in changes.peaks.items()
    }
    changes, count = changes.sparing(are_later, state)
    transfer.document.ledger.skip("peaks that have been changed or deleted since", count)
    return changes


def _from_files(folder: Path, transfer: Transfer, state: State) -> Changes:
    """An analysis's own undo files, which hold what its input showed."""
    manifest = Manifest.read(folder)
    changes = Changes.read(manifest.batches["undo"], folder / "undo").within(state.annotations)
    transfer.check_rows(changes, state, locators_are_built=False)
    return transfer.sparing_manual_peaks(changes, state) if manifest.keep_manual_peaks else changes


def _was_imported_otherwise(folder: Path, state: State) -> bool:
    """By hand or by a batch file: the document is nearer to the results than to their input."""
    if not _has_undo_files(folder):
        return False
    batches = Manifest.read(folder).batches
    sides = Changes.read(batches["import"], folder), Changes.read(batches["undo"], folder / "undo")
    to_results, to_input = (side.within(state.annotations).distance(state) for side in sides)
    return to_results < to_input


def _has_undo_files(folder: Path) -> bool:
    batch = Manifest.read(folder).batches.get("undo")
    return bool(batch and batch.files)
