"""The two kinds of import file. A part of one is compared row by row with that of a document."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.data.arrays import Bools, Floats, Ints
from skyline_tool.exports.annotations import DEFINITIONS
from skyline_tool.exports.boundaries import NO_SCORE, score_cells, time_cells
from skyline_tool.skyline import text_rows
from skyline_tool.skyline.state import SCORES, TIMES, BoundaryMatches, State, are_near, are_same
from skyline_tool.skyline.text_rows import KeyIndex, sequence_keys

LOCATOR = "ElementLocator"
FLAG = "property_Quantitative"


def address_of(headers: list[str]) -> list[str]:
    """The columns that say what a row changes."""
    return [LOCATOR] if LOCATOR in headers else [h for h in headers if h not in (*TIMES, *SCORES)]


def field_of(header: str) -> str:
    """A value's column in a State."""
    return header.partition("_")[2]


def are_of_results(headers: list[str]) -> bool:
    return any(DEFINITIONS.get(field_of(h), [""])[0] == "precursor_result" for h in headers)


def peptide_keys(rows: pa.Table, index: KeyIndex) -> Ints:
    for name in (LOCATOR, "MoleculeName"):
        if name in rows.column_names:
            return index.keys_of(rows[name])
    return sequence_keys(rows["PeptideModifiedSequence"])


@dataclass(frozen=True)
class _Table:
    rows: pa.Table
    state: State

    @property
    def address(self) -> list[str]:
        return address_of(self.rows.column_names)

    @property
    def addresses(self) -> pa.Array:
        return text_rows.joined(self.rows, sorted(self.address))

    def held(self) -> Self:
        """The same rows, with what the document has now."""
        raise NotImplementedError

    def take(self, is_taken: Bools) -> Self:
        return self if is_taken.all() else replace(self, rows=self.rows.filter(is_taken))

    def with_columns(self, columns: Mapping[str, pa.Array]) -> Self:
        return replace(self, rows=text_rows.with_columns(self.rows, columns))

    def over(self, other: "_Table") -> Self:
        """The rows and columns of both, by address. Ours win, and the document fills the gaps."""
        rows = pa.concat_tables([other.rows, self.rows], promote_options="default")
        present = replace(self, rows=rows).addresses
        wanted = pc.unique(present).sort()
        both = replace(self, rows=rows.take(text_rows.positions(wanted, present))).held()
        for one in (other, self):
            last = one.rows[::-1].take(pc.index_in(wanted, one.addresses[::-1]))
            both = both.with_columns(
                {n: pc.coalesce(last[n], both.rows[n]) for n in last.column_names}
            )
        return both


class Values(_Table):
    """Flags or annotations, for File > Import > Annotations."""

    @property
    def headers(self) -> list[str]:
        return [name for name in self.rows.column_names if name != LOCATOR]

    @cached_property
    def elements(self) -> pa.Table:
        """The document's row for each of ours; null where it has none."""
        table = self.state.results if are_of_results(self.headers) else self.state.transitions
        names = {"locator", "precursor", *map(field_of, self.headers)} & {*table.column_names}
        return table.select([*names]).take(pc.index_in(self.rows[LOCATOR], table["locator"]))

    def is_known(self) -> Bools:
        return np.asarray(self.elements["locator"].is_valid(), bool)

    def held(self) -> Self:
        return self.with_columns({header: self._held(header) for header in self.headers})

    def differs(self) -> Bools:
        differs = np.zeros(len(self.rows), bool)
        for header in self.headers:
            if not differs.all():
                differs |= ~text_rows.same_cells(self.rows[header], self._held(header))
        return differs

    def has_arrived(self) -> Bools:
        return self.is_known() & ~self.differs()

    def is_in_force(self, before: Self) -> Bools:
        """Whether each row still shows, in place of that of `before`."""
        return self.has_arrived() & before.differs()

    def to_send(self, undoing: bool) -> Self:
        return self.take(self.differs())

    def _held(self, header: str) -> pa.Array:
        if field_of(header) not in self.elements.column_names:
            return pa.repeat(text_rows.EMPTY, len(self.rows))
        return pc.coalesce(self.elements[field_of(header)], text_rows.EMPTY)


class Peaks(_Table):
    """For File > Import > Peak Boundaries. A row changes all labels and copies of a peptide.

    A score is a number, NO_SCORE to take Skyline's away, or empty to say nothing of it.
    """

    @cached_property
    def matches(self) -> BoundaryMatches:
        return self.state.matches(self.rows)

    @cached_property
    def times_min(self) -> Floats:
        return text_rows.numbers(self.rows, TIMES)

    @cached_property
    def scores(self) -> Floats:
        return text_rows.numbers(self.rows, SCORES)

    @cached_property
    def states_score(self) -> Bools:
        """(row, SCORES)"""
        return np.column_stack([~text_rows.is_one_of(self.rows[name], "") for name in SCORES])

    def is_removal(self) -> Bools:
        start_min, _ = self.times_min.T
        return np.isnan(start_min)

    def is_known(self) -> Bools:
        return self._for_any_label(np.ones(len(self.matches.row), bool))

    def reach(self, is_chosen: Bools) -> Bools:
        """Which precursor results the chosen rows would change."""
        row, result = self.matches
        return np.bincount(result, is_chosen[row], len(self.state.results)) > 0

    def held(self) -> Self:
        """The first label that has a peak gives the times, and the worst the scores."""
        (row, result), count = self.matches, len(self.rows)
        times_min, (q_value, z_score) = np.full((count, 2), np.nan), np.full((2, count), np.nan)
        has_peak = self.state.has_peak[result]
        with_peak, first = np.unique(row[has_peak], return_index=True)
        times_min[with_peak] = self.state.times_min[result[has_peak][first]]
        q_values, z_scores = self.state.scores[result].T
        np.fmax.at(q_value, row, q_values)
        np.fmin.at(z_score, row, z_scores)
        times = time_cells(pd.Series(times_min.T.ravel()))
        scores = score_cells(pd.Series(np.concatenate([q_value, z_score])))
        texts = np.concatenate([times, scores]).reshape(4, count)
        columns = (pa.array(one, pa.string()) for one in texts)
        return self.with_columns(dict(zip((*TIMES, *SCORES), columns, strict=True)))

    def moves(self) -> Bools:
        return ~self._all_labels(are_same)

    def rescores(self, scores: Floats) -> Bools:
        """Whether a row states other scores than these, which are the precursor results'."""
        row, result = self.matches
        differ = self.states_score[row] & ~text_rows.same_numbers(self.scores[row], scores[result])
        return self._for_any_label(np.logical_or.reduce(differ, axis=1))

    def differs(self) -> Bools:
        return self.moves() | self.rescores(self.state.scores)

    def has_arrived(self) -> Bools:
        """Scores can be seen only in a document that has been opened again."""
        lacks_scores = self.rescores(self.state.shown_scores) & self.state.outline.is_reopened
        return self._all_labels(are_near) & ~lacks_scores

    def is_in_force(self, before: Self) -> Bools:
        """Whether each row still shows, in place of that of `before`."""
        has_our_scores = before.differs() & ~self.rescores(self.state.scores)
        only_rescored = are_same(before.times_min, self.times_min)
        shows = np.where(only_rescored, has_our_scores, before.moves())
        return shows & self._all_labels(are_near) & ~self.is_set("TRUE")

    def is_set(self, how: str) -> Bools:
        return self._for_any_label(self.state.is_set(how)[self.matches.result])

    def without_stale_scores(self) -> Self:
        """A peak that moves loses the scores of its old place, unless it brings its own."""
        are_stale = zip(SCORES, self.moves() & ~self.states_score.T, strict=True)
        return self.with_columns(
            {n: pc.if_else(is_, NO_SCORE, self.rows[n]) for n, is_ in are_stale}
        )

    def to_send(self, undoing: bool) -> Self:
        """The rows that change something, or may: an open document hides its imported scores."""
        is_needed = self.differs() | self.rescores(self.state.shown_scores)
        if undoing and not self.state.outline.is_reopened:
            is_needed |= self.is_set("IMPORTED") & ~text_rows.is_one_of(self.rows[SCORES[0]], "")
        # Where Skyline shows no score, an empty cell is enough: it drops one that waits unseen.
        columns = {}
        for name, shown in zip(SCORES, self.state.shown_scores[self.matches.result].T, strict=True):
            is_shown = self._for_any_label(~np.isnan(shown))
            is_spare = text_rows.is_one_of(self.rows[name], NO_SCORE) & ~is_shown
            columns[name] = text_rows.emptied(self.rows[name], is_spare)
        return self.with_columns(columns).take(is_needed)

    def _all_labels(self, are_right: Callable[[Floats, Floats], Bools]) -> Bools:
        """But for a label with no peak beside one that has: it may have no chromatogram."""
        row, result = self.matches
        is_right = are_right(self.times_min[row], self.state.times_min[result])
        is_wrong = ~is_right & self.state.has_peak[result]
        return self._for_any_label(is_right) & ~self._for_any_label(is_wrong)

    def _for_any_label(self, of_matches: Bools) -> Bools:
        return np.bincount(self.matches.row, of_matches, len(self.rows)) > 0


Table = Values | Peaks
