"""The q-values that an open document has been sent, and shows only once it is opened again.

No report can export them, yet the next change must be able to put them back.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from skyline_tool.errors import InputError
from skyline_tool.formats.delimited import write_table
from skyline_tool.skyline.changes import Changes, ChangeSet
from skyline_tool.skyline.history import APPLIED
from skyline_tool.skyline.reports import text_blocks
from skyline_tool.skyline.snapshot import Snapshot
from skyline_tool.skyline.state import SCORES, SHOWN_Q, TIMES
from skyline_tool.skyline.text_rows import same_numbers

_FILE = Path(APPLIED, "pending.csv")
_NUMBERS = [*TIMES, *SCORES, SHOWN_Q]


def with_pending(snapshot: Snapshot, folder: Path) -> Snapshot:
    if snapshot.outline.is_reopened or not (path := folder / _FILE).is_file():
        return snapshot
    pending = snapshot.new_spill()
    for rows in text_blocks(path, "Delete it"):
        if missing := {"locator", *_NUMBERS}.difference(rows.column_names):
            raise InputError(path, f"has no column {min(missing)}", "Delete it", "row 1")
        pending.scatter(rows, snapshot.outline.index.keys_of(rows["locator"]))
    return replace(snapshot, pending=pending)


def keep_pending(sent: ChangeSet, folder: Path) -> None:
    """Before `sent` is imported. The earlier file stays until the new one is whole."""
    if sent.snapshot.outline.is_reopened or not (sent.peak_count or sent.snapshot.pending):
        return
    unfinished = (folder / _FILE).with_suffix(".part")
    for part, changes in enumerate(sent):
        write_table(_pending_after(changes), unfinished, append=part > 0, verbatim=True)
    unfinished.replace(folder / _FILE)


def _pending_after(sent: Changes) -> pd.DataFrame:
    """An empty cell in `sent` brings back the score that is shown."""
    state, shown = sent.state, sent.state.shown_scores
    times_min, scores = state.times_min.copy(), state.scores.copy()
    for table in sent.peaks.values():
        row, result = table.matches
        times_min[result] = table.times_min[row]
        scores[result] = np.where(table.states_score[row], table.scores[row], shown[result])
    waiting = np.flatnonzero(~same_numbers(scores, shown).all(axis=1))
    locators = state.results["locator"].take(waiting)
    shown_q, _ = shown.T
    rows = pd.DataFrame(np.column_stack([times_min, scores, shown_q])[waiting], columns=_NUMBERS)
    rows.insert(0, "locator", locators.to_pandas())
    return rows.take(np.argsort(state.outline.index.keys_of(locators), kind="stable"))
