"""The list of all precursors, most doubtful first, served a page at a time."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Ints

_PAGE_ROWS = 100


class Listing:
    def __init__(self, precursors: pd.DataFrame):
        self._rows, self._analytes = precursors, precursors.analyte.to_numpy()
        self._rank = pd.Index(self._analytes)
        words = precursors.PeptideModifiedSequence + "\n" + precursors.ProteinName
        self._text = (words + "\n" + precursors.why).str.lower()
        self._latest: tuple[str, Bools] = "", np.ones(len(precursors), bool)

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, analyte: int | None) -> bool:
        return analyte in self._rank

    def first(self, words: str, hidden: Collection[int]) -> int | None:
        ranks = self._ranks(words, hidden)
        return int(self._analytes[ranks[0]]) if len(ranks) else None

    def page(
        self, analyte: int, words: str, hidden: Collection[int], decided: Collection[int]
    ) -> dict[str, Any]:
        """The one on which this analyte stands, or would if it were not filtered out."""
        ranks, rank = self._ranks(words, hidden), self._rank.get_loc(analyte)
        before, after = (int(np.searchsorted(ranks, rank, side)) for side in ("left", "right"))  # type: ignore[call-overload]
        start = max(min(before, len(ranks) - 1), 0) // _PAGE_ROWS * _PAGE_ROWS
        rows = self._rows.iloc[ranks[start : start + _PAGE_ROWS]]

        def at(place: int) -> int | None:
            return int(self._analytes[ranks[place]]) if 0 <= place < len(ranks) else None

        columns = {
            "analyte": rows.analyte,
            "name": rows.PeptideModifiedSequence,
            "charge": rows.PrecursorCharge.astype(object).where(rows.PrecursorCharge.notna(), None),
            "why": rows.why,
            "decided": rows.analyte.isin(decided),
        }
        return {
            "rows": pd.DataFrame(columns).to_dict("records"),
            "start": start,
            "found": len(ranks),
            "total": len(self),
            "decided": len(decided),
            "previous": at(before - 1),
            "next": at(after),
            "previous_page": at(start - _PAGE_ROWS),
            "next_page": at(start + _PAGE_ROWS),
        }

    def _ranks(self, words: str, hidden: Collection[int]) -> Ints:
        if words != self._latest[0]:
            fits = np.ones(len(self), bool)
            for word in words.lower().split():
                fits &= self._text.str.contains(word, regex=False).to_numpy(bool)
            self._latest = words, fits
        return np.flatnonzero(self._latest[1] & ~np.isin(self._analytes, list(hidden)))
