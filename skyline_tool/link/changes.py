"""What a batch's files would change in one part of a document, cut down to what is allowed."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from dia_plugins.arrays import Bools
from skyline_tool.exports.annotations import DEFINITIONS, OF_DETECTION, PREFIX
from skyline_tool.link import cells
from skyline_tool.link.state import State
from skyline_tool.link.tables import FLAG, LOCATOR, Peaks, Table, Values, field_of

OUTDATED = "outdated.csv"


@dataclass(frozen=True)
class Changes:
    """Every part has the same files with the same columns, even where it has no rows of one."""

    state: State
    tables: Mapping[str, Table]  # by file name

    @property
    def peaks(self) -> dict[str, Peaks]:
        return {name: one for name, one in self.tables.items() if isinstance(one, Peaks)}

    @property
    def values(self) -> dict[str, Values]:
        return {name: one for name, one in self.tables.items() if isinstance(one, Values)}

    def map(self, change: Callable[[Table], Table]) -> Self:
        return replace(self, tables={name: change(one) for name, one in self.tables.items()})

    def take(self, is_taken: Callable[[Table], Bools]) -> Self:
        return self.map(lambda table: table.take(is_taken(table)))

    def with_tables(self, tables: Mapping[str, Table]) -> Self:
        return replace(self, tables={**self.tables, **tables})

    def over(self, other: Self) -> Self:
        """A file that only one has is laid over itself, so that all are sorted alike."""
        return other.with_tables(
            {
                name: table.over(other.tables.get(name, table))
                for name, table in {**other.tables, **self.tables}.items()
            }
        )

    def within(self, annotations: Collection[str]) -> Self:
        """Without the other annotations: one filled cell of theirs would abort a whole import."""
        tables = dict(self.tables)
        for name, table in self.values.items():
            if kept := [h for h in table.headers if h == FLAG or field_of(h) in annotations]:
                tables[name] = Values(table.rows.select([LOCATOR, *kept]), self.state)
            else:
                del tables[name]
        return replace(self, tables=tables)

    def by_kind(self) -> Self:
        """Named so that the same rows have the same file, whichever batch they came from."""
        merged: dict[str, Table] = {}
        for name, table in self.tables.items():
            if isinstance(table, Peaks):
                kinds = {"MoleculeName": "_molecules", "SampleName": "_samples"}
                name = f"boundaries{''.join(kinds[k] for k in kinds if k in table.address)}.tsv"
            if name in merged:
                rows = pa.concat_tables([merged[name].rows, table.rows], promote_options="default")
                table = Peaks(rows, self.state)
            merged[name] = table
        return replace(self, tables=merged)

    def sparing(self, are_spared: Mapping[str, Bools]) -> tuple[Self, int]:
        """Without some peaks, and how many of those differ. Their scores are of another place."""
        tables, count = dict(self.tables), 0
        is_elsewhere = np.zeros(len(self.state.results), bool)
        for name, peaks in self.peaks.items():
            differs = are_spared[name] & peaks.moves()
            tables[name], count = peaks.take(~are_spared[name]), count + int(differs.sum())
            is_elsewhere |= peaks.reach(differs)
        elsewhere = self.state.results["locator"].filter(is_elsewhere)
        for name, values in self.values.items():
            is_void = cells.is_in(values.rows[LOCATOR], elsewhere)
            columns = {h: cells.emptied(values.rows[h], is_void) for h in values.headers}
            tables[name] = values.with_columns(columns)
        return self.with_tables(tables), count

    def without_stale_values(self) -> Self:
        """With the removal of what will no longer apply: q-values, and earlier annotations."""
        tables: dict[str, Table] = {n: one.without_stale_scores() for n, one in self.peaks.items()}
        if (outdated := self._outdated()).headers:
            # An undo has such a file already, which brings back what its apply removed.
            own = self.tables.get(OUTDATED)
            tables[OUTDATED] = own.over(outdated) if own else outdated
        return self.with_tables(tables)

    def distance(self) -> int:
        """How many rows the document does not show, hidden scores aside."""
        moves = (table.moves() for table in self.peaks.values())
        differs = (table.differs() for table in self.values.values())
        return int(sum(map(np.sum, (*moves, *differs))))

    def removed_peaks(self) -> tuple[int, int]:
        """How many of the targets' peaks would go, and how many there are. Each label counts."""
        counts = self.state.has_peak & ~self.state.is_decoy
        goes = np.zeros(len(counts), bool)
        for table in self.peaks.values():
            goes |= table.reach(table.is_removal())
        return int((goes & counts).sum()), int(counts.sum())

    def _outdated(self) -> Values:
        """Empties the annotations of other analyses where the peak moves, or its area changes."""
        results, values = self.state.results, self.values
        fresh = {field_of(h) for name in values.keys() - {OUTDATED} for h in values[name].headers}
        earlier = [n for n in DEFINITIONS if n in results.column_names and n not in fresh]
        is_moved, is_reflagged = np.zeros((2, len(results)), bool)
        for peaks in self.peaks.values():
            is_moved |= peaks.reach(peaks.moves())
        for flags in (table for table in values.values() if FLAG in table.headers):
            precursors = flags.elements["precursor"].filter(flags.differs())
            is_reflagged |= cells.is_in(results["precursor"], precursors)
        columns = {LOCATOR: results["locator"]}
        for name in earlier:
            is_of_area = name.removeprefix(PREFIX) not in OF_DETECTION
            is_stale = is_moved | (is_reflagged & is_of_area)
            columns[f"annotation_{name}"] = cells.emptied(results[name], is_stale)
        table = Values(pa.table(columns), self.state).take(is_moved | is_reflagged)
        return table.take(table.differs())
