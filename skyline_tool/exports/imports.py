"""Everything that Skyline imports after an analysis, and the files that undo it."""

from collections.abc import Container, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skyline_tool.exports import annotations
from skyline_tool.exports.destination import Destination
from skyline_tool.exports.peak_changes import PeakChanges
from skyline_tool.exports.shards import Shards
from skyline_tool.formats.skyline.keys import hashes_of

RESULT_LOCATOR = "PrecursorResultLocator"


@dataclass
class ImportFiles:
    """What one part of a study adds to the files for one document."""

    to: Destination
    shards: Shards
    _reflagged: frozenset[int] = frozenset()  # precursors

    def add_transitions(self, transitions: pd.DataFrame) -> None:
        """Flags have a file of their own, which imports without any annotation being defined."""
        if "TransitionLocator" not in self.to.columns:
            return
        decided = transitions[transitions.decided]
        rows = self._located(decided, "TransitionLocator", "Quantitative flags")
        for place, flags in (("", rows.Quantitative), ("undo/", rows.InputQuantitative)):
            table = rows[["ElementLocator"]].assign(property_Quantitative=flags)
            self._add(f"{place}quantitative.csv", table)
        self._annotate(rows, "reasons.csv", annotations.OF_TRANSITIONS)
        self._reflagged = frozenset(rows.precursor[rows.Quantitative != rows.InputQuantitative])

    def add_peaks(self, peaks: pd.DataFrame) -> None:
        is_scored = "Suitable" in peaks or "Detected" in peaks
        moves = np.zeros(len(peaks), bool)
        if self.to.plan.boundaries or is_scored:
            moves = PeakChanges(self.to, self.shards).add(peaks, is_scored)
        if RESULT_LOCATOR not in self.to.columns:
            return
        measured, fresh = peaks.assign(moves=moves)[peaks.status.notna()], []
        stays = measured.moved & ~self.to.layout.can_address(measured)
        why = "they are of a peak that Skyline cannot be told to move"
        self.shards.ledger.skip(f"scores not sent to Skyline: {why}", stays.sum())
        rows = self._located(measured[~stays], RESULT_LOCATOR, "scores")
        if is_scored or "NormalizedArea" in peaks:
            fresh = [name for name in annotations.OF_RESULTS if name in rows]
            self._annotate(rows, "scores.csv", fresh)
        self._add_outdated(rows, fresh)

    def add_normalized(self, peaks: pd.DataFrame) -> None:
        rows = self._located(peaks, RESULT_LOCATOR, "normalized areas")
        self._annotate(rows, "normalized.csv", annotations.OF_NORMALIZATION)

    def _add(self, name: str, table: pd.DataFrame) -> None:
        self.shards.add_import(f"{self.to.folder}/{name}", table)

    def _located(self, rows: pd.DataFrame, locator: str, what: str) -> pd.DataFrame:
        """One bad locator aborts a whole import, and a repeated one would hit the wrong element."""
        unusable, ledger = rows[locator].isin(("", "#N/A")), self.shards.ledger
        if len(self.to.repeated_locators):
            unusable |= np.isin(hashes_of(rows[locator], self.to.report), self.to.repeated_locators)
        ledger.skip(f"{what} not sent to Skyline: no locator of their own", unusable.sum())
        is_of_file = rows[locator].astype(str).str.contains(annotations.OF_ONE_FILE) & ~unusable
        ledger.skip(f"{what} not sent to Skyline: {annotations.SEVERAL_FILES}", is_of_file.sum())
        return rows[~(unusable | is_of_file)].rename(columns={locator: "ElementLocator"})

    def _annotate(self, rows: pd.DataFrame, name: str, columns: Iterable[str]) -> None:
        values = {annotations.header_of(column): rows[column] for column in columns}
        self._add(name, pd.DataFrame({"ElementLocator": rows.ElementLocator, **values}))
        self._add(f"undo/{name}", _emptied(rows, values))

    def _add_outdated(self, rows: pd.DataFrame, fresh: Container[str]) -> None:
        """Empty what earlier analyses said of the peaks that move, or whose area changes."""
        earlier = [
            name
            for name in annotations.OF_RESULTS
            if name not in fresh and annotations.PREFIX + name in self.to.defined
        ]
        of_areas = [name for name in earlier if name not in annotations.OF_DETECTION]
        is_reflagged = rows.precursor.isin(self._reflagged) & ~rows.moves
        parts = {"peaks": (rows.moves, earlier), "areas": (is_reflagged, of_areas)}
        for part, (is_outdated, names) in parts.items():
            if names and is_outdated.any():
                headers = map(annotations.header_of, names)
                self._add(f"outdated_{part}.csv", _emptied(rows[is_outdated], headers))


def _emptied(rows: pd.DataFrame, headers: Iterable[str]) -> pd.DataFrame:
    return pd.DataFrame({"ElementLocator": rows.ElementLocator, **dict.fromkeys(headers, "")})
