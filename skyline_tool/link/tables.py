"""The two kinds of import file, each compared row by row with what a document holds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.arrays import Bools, Floats
from skyline_tool.exports.annotations import DEFINITIONS
from skyline_tool.exports.boundaries import NO_SCORE, SAME_TIME_MIN, score_cells, time_cells
from skyline_tool.link.state import SCORES, TIMES, State

LOCATOR = "ElementLocator"
# Skyline may move a boundary to the nearest point, and a peak has at least five.
_TOLERANCE_OF_WIDTH, _TOLERANCE_MIN = 1 / 8, 0.011
_NONE = pa.array(["", "False", NO_SCORE])  # Skyline keeps False as no value
_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


@dataclass(frozen=True)
class _Table:
    rows: pd.DataFrame  # of text, numbered from 0

    @property
    def keys(self) -> list[str]:
        """The columns that say what a row changes."""
        raise NotImplementedError

    def held(self, state: State) -> Self:
        """The same rows, with what the document has now."""
        raise NotImplementedError

    def take(self, is_taken: Bools) -> Self:
        return replace(self, rows=self.rows[is_taken].reset_index(drop=True))

    def over(self, other: Self, state: State) -> Self:
        """The rows and columns of both, in the order of their keys. Ours win."""
        top, bottom = (
            one.rows.drop_duplicates(self.keys, keep="last").set_index(self.keys).astype(object)
            for one in (self, other)
        )
        both = replace(self, rows=top.combine_first(bottom).sort_index().reset_index())
        if both.rows.isna().any(axis=None):
            return replace(self, rows=both.rows.fillna(both.held(state).rows).astype(str))
        return replace(self, rows=both.rows.astype(str))

    def names(self) -> list[str]:
        return [" ".join(row) for row in self.rows[self.keys[:3]].itertuples(False, None)]


class Values(_Table):
    """Flags or annotations, for File > Import > Annotations."""

    @property
    def keys(self) -> list[str]:
        return [LOCATOR]

    @property
    def fields(self) -> dict[str, str]:
        """Each header of a value, with its column in a State."""
        return {header: header.partition("_")[2] for header in self.rows.columns.drop(LOCATOR)}

    @property
    def are_of_results(self) -> bool:
        targets = (DEFINITIONS.get(name, [""])[0] for name in self.fields.values())
        return "precursor_result" in targets

    def known(self, state: State) -> Bools:
        return self._elements(state).index.get_indexer(pd.Index(self.rows[LOCATOR])) >= 0

    def held(self, state: State) -> Self:
        names = list(self.fields.values())
        cells = self._elements(state).reindex(self.rows[LOCATOR], columns=names, fill_value="")
        cells = cells.set_axis(list(self.fields), axis=1).reset_index(drop=True)
        return replace(self, rows=self.rows[self.keys].join(cells))

    def differs(self, state: State) -> Bools:
        held = self.held(state).rows
        return ~np.all([same_cells(self.rows[one], held[one]) for one in self.fields], axis=0)

    def arrived(self, state: State) -> Bools:
        return self.known(state) & ~self.differs(state)

    def _elements(self, state: State) -> pd.DataFrame:
        return state.results if self.are_of_results else state.transitions


class Peaks(_Table):
    """For File > Import > Peak Boundaries. A row changes all labels and copies of a peptide.

    A score is a number, NO_SCORE to take Skyline's away, or empty to say nothing of it.
    """

    @property
    def keys(self) -> list[str]:
        return list(self.rows.columns.drop([*TIMES, *SCORES]))

    def known(self, state: State) -> Bools:
        peaks = state.peaks_of(self.rows)
        return self._for_any(peaks, np.ones(len(peaks), bool))

    def held(self, state: State) -> Self:
        """The first label that has a peak gives the times, and the worst the scores."""
        peaks = state.peaks_of(self.rows)
        values = pd.DataFrame({name: numbers(peaks[name]) for name in (*TIMES, *SCORES)})
        how = dict(zip((*TIMES, *SCORES), ("first", "first", "max", "min"), strict=True))
        held = values.groupby(peaks.row).agg(how).reindex(self.rows.index)
        cells = {name: (time_cells if name in TIMES else score_cells)(held[name]) for name in how}
        return replace(self, rows=self.rows.assign(**cells))

    def moves(self, state: State) -> Bools:
        return ~self._all_labels_are(are_same, state)

    def are_near(self, state: State) -> Bools:
        return self._all_labels_are(are_near, state)

    def rescores(self, state: State, scores: pd.DataFrame) -> Bools:
        """Whether a row states other `scores` than these, which are by locator."""
        peaks = state.peaks_of(self.rows)
        wanted, found = self.rows.iloc[peaks.row], scores.reindex(peaks.locator)
        differ = [(wanted[one] != "") & ~same_cells(wanted[one], found[one]) for one in SCORES]
        return self._for_any(peaks, np.any(differ, axis=0))

    def differs(self, state: State) -> Bools:
        return self.moves(state) | self.rescores(state, state.results[SCORES])

    def arrived(self, state: State) -> Bools:
        """Scores can be seen only in a document that has been opened again."""
        return self.are_near(state) & ~(
            self.rescores(state, state.shown_scores) & state.is_reopened
        )

    def are_set(self, how: Literal["TRUE", "IMPORTED"], state: State) -> Bools:
        """TRUE is Skyline's word for by hand."""
        peaks = state.peaks_of(self.rows)
        return self._for_any(peaks, (peaks.UserSetTotal.str.upper() == how).to_numpy(bool))

    def locators(self, state: State) -> "pd.Series[str]":
        return state.peaks_of(self.rows).locator

    def settled(self, state: State) -> Self:
        """A peak that moves loses the scores of its old place, unless it brings its own."""
        moves = self.moves(state)
        cells = {
            one: self.rows[one].mask(moves & (self.rows[one] == ""), NO_SCORE) for one in SCORES
        }
        return replace(self, rows=self.rows.assign(**cells))

    def as_sent(self, state: State) -> Self:
        """Where Skyline shows no score, an empty cell is enough: it drops one that waits unseen."""
        peaks, cells = state.peaks_of(self.rows), {}
        for name in SCORES:
            is_shown = (state.shown_scores[name].reindex(peaks.locator) != "").to_numpy(bool)
            is_spare = (self.rows[name] == NO_SCORE) & ~self._for_any(peaks, is_shown)
            cells[name] = self.rows[name].mask(is_spare, "")
        return replace(self, rows=self.rows.assign(**cells))

    def _all_labels_are(
        self, test: Callable[[pd.DataFrame, pd.DataFrame], Bools], state: State
    ) -> Bools:
        """But for a label with no peak beside one that has: it may have no chromatogram."""
        peaks = state.peaks_of(self.rows)
        is_right = test(self.rows.iloc[peaks.row], peaks)
        is_wrong = ~is_right & (peaks.MinStartTime != "").to_numpy(bool)
        return self._for_any(peaks, is_right) & ~self._for_any(peaks, is_wrong)

    def _for_any(self, peaks: pd.DataFrame, flags: Bools) -> Bools:
        return np.bincount(peaks.row.to_numpy(np.int64), flags, len(self.rows)) > 0


Table = Values | Peaks


def same_cells(first: "pd.Series[str]", second: "pd.Series[str]") -> Bools:
    """Skyline writes numbers in its own way, and keeps some in single precision."""
    one, other = _text(first), _text(second)
    are_none = (pc.is_in(cells, _NONE) for cells in (one, other))
    is_same = pc.or_(pc.equal(one, other), pc.and_(*are_none)).to_numpy(zero_copy_only=False)
    return is_same | np.isclose(numbers(first), numbers(second), 1e-6, 1e-40)


def numbers(cells: "pd.Series[str]") -> Floats:
    """NaN for all else."""
    text = _text(cells)
    values = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None).cast(pa.float64())
    return np.asarray(values.to_numpy(zero_copy_only=False))


def _text(cells: "pd.Series[str]") -> pa.Array:
    return pc.fill_null(pa.array(cells, pa.large_string()), "")


def are_near(sent: pd.DataFrame, found: pd.DataFrame) -> Bools:
    """Whether each peak that was found is the one that was sent, or both are none."""
    tolerance_min = np.fmax(np.diff(_times(sent)) * _TOLERANCE_OF_WIDTH, _TOLERANCE_MIN)
    return are_same(sent, found, tolerance_min)


def are_same(
    sent: pd.DataFrame, found: pd.DataFrame, within_min: Floats | float = SAME_TIME_MIN
) -> Bools:
    one, other = _times(sent), _times(found)
    starts, ends = ((abs(one - other) <= within_min) | (np.isnan(one) & np.isnan(other))).T
    return starts & ends


def _times(rows: pd.DataFrame) -> Floats:
    return np.column_stack([numbers(rows[name]) for name in TIMES])
