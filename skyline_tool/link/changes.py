"""What a batch's files would change in a document, cut down to what is needed and allowed."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools
from skyline_tool.errors import InputError
from skyline_tool.exports.annotations import DEFINITIONS, OF_DETECTION, PREFIX
from skyline_tool.exports.batch import Batch
from skyline_tool.formats.delimited import write_table
from skyline_tool.link.reports import read_text_table
from skyline_tool.link.state import SCORES, TIMES, State
from skyline_tool.link.tables import LOCATOR, Peaks, Table, Values, numbers

OUTDATED = "outdated.csv"
_AGAIN = "Run the analysis again"
_FLAG = "property_Quantitative"


@dataclass(frozen=True)
class Changes:
    tables: dict[str, Table]  # by file name

    @classmethod
    def read(cls, batch: Batch, folder: Path) -> Self:
        tables = {name: _read(folder / name) for name in batch.files}
        for name in batch.kept_files:  # the filter may remove a peak that the analysis kept
            kept = _read(folder / name)
            for other in tables.values():
                if other.keys == kept.keys:
                    own, others = (pd.MultiIndex.from_frame(t.rows[t.keys]) for t in (kept, other))
                    kept = kept.take(~own.isin(others))
            tables[name] = kept
        return cls(tables)

    def write(self, folder: Path) -> Batch:
        batch = Batch()
        for name, table in self.tables.items():
            is_peaks = isinstance(table, Peaks)
            write_table(table.rows, folder / name, "\t" if is_peaks else ",", verbatim=True)
            if isinstance(table, Peaks):
                batch.boundary_files.append(name)
            else:
                (batch.result_files if table.are_of_results else batch.transition_files).append(
                    name
                )
        return batch

    @property
    def peaks(self) -> dict[str, Peaks]:
        return {name: one for name, one in self.tables.items() if isinstance(one, Peaks)}

    @property
    def values(self) -> dict[str, Values]:
        return {name: one for name, one in self.tables.items() if isinstance(one, Values)}

    @property
    def row_count(self) -> int:
        return sum(len(table.rows) for table in self.tables.values())

    def take(self, chosen: Callable[[Table], Bools]) -> Self:
        return type(self)({name: one.take(chosen(one)) for name, one in self.tables.items()})

    def held(self, state: State) -> Self:
        return type(self)({name: one.held(state) for name, one in self.tables.items()})

    def faults(self, is_right: Callable[[Table], Bools]) -> pd.DataFrame:
        wrong = self.take(lambda table: ~is_right(table)).tables
        rows = [(name, element) for name, table in wrong.items() for element in table.names()]
        return pd.DataFrame(rows, columns=["File", "Element"])

    def within(self, annotations: Collection[str]) -> Self:
        """Without the other annotations: one filled cell of theirs would abort a whole import."""
        tables = dict(self.tables)
        for name, table in self.values.items():
            kept = [h for h, field in table.fields.items() if h == _FLAG or field in annotations]
            tables[name] = Values(table.rows[[LOCATOR, *kept]])
            if not kept:
                del tables[name]
        return type(self)(tables)

    def sparing(self, are_spared: Mapping[str, Bools], state: State) -> tuple[Self, int]:
        """Without some peaks, and how many of those differ. Their scores are of another place."""
        tables, elsewhere, count = dict(self.tables), set[str](), 0
        for name, table in self.peaks.items():
            spared = are_spared[name]
            differing = table.take(spared & table.moves(state))
            tables[name], count = table.take(~spared), count + len(differing.rows)
            elsewhere.update(differing.locators(state))
        for name, values in self.values.items():
            rows = values.rows.copy()
            rows.loc[rows[LOCATOR].isin(elsewhere), list(values.fields)] = ""
            tables[name] = Values(rows)
        return type(self)(tables), count

    def settled(self, state: State) -> Self:
        """With the removal of what will no longer apply: q-values, and earlier annotations."""
        tables = self.tables | {name: one.settled(state) for name, one in self.peaks.items()}
        outdated = self._outdated(state)
        if OUTDATED in self.values:  # an undo, which brings back what its apply removed
            outdated = self.values[OUTDATED].over(outdated, state)
        if len(outdated.rows):
            tables[OUTDATED] = outdated
        return type(self)(tables)

    def to_send(self, state: State, undoing: bool = False) -> Self:
        """The rows that change something, or may: an open document hides its imported scores."""
        tables: dict[str, Table] = {}
        for name, table in self.tables.items():
            if isinstance(table, Peaks):
                is_needed = table.differs(state) | table.rescores(state, state.shown_scores)
                if undoing and not state.is_reopened:
                    is_needed |= table.are_set("IMPORTED", state) & (table.rows[SCORES[0]] != "")
                tables[name] = table.take(is_needed).as_sent(state)
            else:
                tables[name] = table.take(table.differs(state))
        return type(self)({name: table for name, table in tables.items() if len(table.rows)})

    def distance(self, state: State) -> int:
        """How many rows the document does not show, hidden scores aside."""
        moves = (table.moves(state) for table in self.peaks.values())
        differs = (table.differs(state) for table in self.values.values())
        return int(sum(map(np.sum, (*moves, *differs))))

    def removed_peaks(self, state: State) -> tuple[int, int]:
        """How many of the targets' peaks would go, and how many there are. Each label counts."""
        removed = 0
        for table in self.peaks.values():
            peaks = state.peaks_of(table.take(np.isnan(numbers(table.rows.MinStartTime))).rows)
            removed += int(((peaks.MinStartTime != "") & ~peaks.decoy).sum())
        targets = state.results[state.results.IsDecoy != "True"]
        return removed, int((targets.MinStartTime != "").sum())

    def _outdated(self, state: State) -> Values:
        fresh = {
            f for name, one in self.values.items() if name != OUTDATED for f in one.fields.values()
        }
        earlier = [name for name in DEFINITIONS if name in state.results and name not in fresh]
        moved = [one for t in self.peaks.values() for one in t.take(t.moves(state)).locators(state)]
        is_moved = state.results.index.isin(moved)
        is_reflagged = state.results.precursor.isin(list(self._reflagged(state))).to_numpy(bool)
        cells = {
            f"annotation_{name}": state.results[name].mask(
                is_moved | (is_reflagged & (name.removeprefix(PREFIX) not in OF_DETECTION)), ""
            )
            for name in earlier
        }
        table = Values(pd.DataFrame(cells, state.results.index).rename_axis(LOCATOR).reset_index())
        return table.take(table.differs(state) if earlier else np.zeros(len(table.rows), bool))

    def _reflagged(self, state: State) -> Iterator[str]:
        """The precursors whose area changes in every run."""
        for table in self.values.values():
            if _FLAG in table.fields:
                changed = table.rows[LOCATOR][table.differs(state)]
                yield from state.transitions.precursor.reindex(changed)


def by_kind(tables: Mapping[str, Table]) -> dict[str, Table]:
    """Named so that the same rows have the same file, whichever batch they came from."""
    merged: dict[str, Table] = {}
    for name, table in tables.items():
        if isinstance(table, Peaks):
            kinds = {"_molecules": "MoleculeName", "_samples": "SampleName"}
            name = (
                f"boundaries{''.join(end for end, key in kinds.items() if key in table.keys)}.tsv"
            )
            if name in merged:
                table = Peaks(pd.concat([merged[name].rows, table.rows], ignore_index=True))
        merged[name] = table
    return merged


def _read(path: Path) -> Table:
    rows, is_peaks = read_text_table(path, _AGAIN), path.suffix == ".tsv"
    needed = [{one} for one in ((*TIMES, "PrecursorIsDecoy") if is_peaks else [LOCATOR])]
    if is_peaks:
        needed += [{"FileName", "ReplicateName"}, {"PeptideModifiedSequence", "MoleculeName"}]
    if missing := [min(names) for names in needed if names.isdisjoint(rows.columns)]:
        raise InputError(path, f"has no column {missing[0]}", _AGAIN, "row 1")
    if is_peaks:
        return Peaks(rows.assign(**{name: "" for name in SCORES if name not in rows}))
    return Values(rows)
