"""The q-values that an open document has been sent, and shows only once it is opened again.

No report can export them, yet the next change must be able to put them back.
"""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from skyline_tool.exports.boundaries import NO_SCORE
from skyline_tool.formats.delimited import write_table
from skyline_tool.link.changes import Changes
from skyline_tool.link.history import APPLIED
from skyline_tool.link.reports import read_text_table
from skyline_tool.link.state import SCORES, TIMES, State
from skyline_tool.link.tables import are_near, same_cells

_FILE = Path(APPLIED, "pending.csv")
_SHOWN = "ShownQValue"


def with_pending(state: State, folder: Path) -> State:
    """One still waits if its peak is as it was sent, and Skyline shows what it showed then."""
    if state.is_reopened or not (path := folder / _FILE).is_file():
        return state
    columns = ["locator", *TIMES, *SCORES, _SHOWN]
    sent = read_text_table(path, "Delete it").reindex(columns=columns, fill_value="")
    sent = sent.drop_duplicates("locator").set_index("locator")
    found = state.results.reindex(sent.index, fill_value="")
    is_imported = found.UserSetTotal.str.upper() == "IMPORTED"
    sent = sent[is_imported & are_near(sent, found) & same_cells(sent[_SHOWN], found[SCORES[0]])]
    results = state.results.copy()
    results.loc[sent.index, SCORES] = sent[SCORES]
    return replace(state, results=results)


def keep_pending(sent: Changes, state: State, folder: Path) -> None:
    """Before `sent` is imported. An empty cell in it brings back the score that is shown."""
    if state.is_reopened:
        return
    results = state.results[[*TIMES, *SCORES]].copy()
    for table in sent.peaks.values():
        peaks = state.peaks_of(table.rows)
        rows = table.rows[results.columns].iloc[peaks.row].set_axis(pd.Index(peaks.locator))
        rows[SCORES] = rows[SCORES].mask(rows[SCORES] == "", state.shown_scores.loc[rows.index])
        results.loc[rows.index] = rows.replace(NO_SCORE, "")
    results[_SHOWN] = state.shown_scores[SCORES[0]]
    waiting = results[(results[SCORES] != state.shown_scores).any(axis=1)]
    if len(waiting) or (folder / _FILE).exists():
        write_table(waiting.reset_index(), folder / _FILE, verbatim=True)
