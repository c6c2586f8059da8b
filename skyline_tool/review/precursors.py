"""The list of precursors, most doubtful first."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd

from skyline_tool.review.overview import Overview
from skyline_tool.review.parts import MAX_DETAILS, MAX_ROWS, Json, Section, listing

# From the numbers of the first analytes, a picture of each
Draw = Callable[[list[int]], Iterable[Json]]

_TEXT = "Most doubtful first."
_COUNTED = {"moved": "moved", "unsure": "left", "weak": "not usable", "unseen": "not seen"}
_LEGEND = (
    " Shaded: the new boundaries. Dotted: the old ones. Dashed traces are dropped."
    " Step through the list with the arrow keys."
)


def precursor_section(overview: Overview, runs: pd.DataFrame, draw: Draw | None = None) -> Section:
    """A row is a target peptide at one charge, with all its labels."""
    table = overview.analytes.sort_values("doubt", ascending=False, kind="stable")
    first = table.head(MAX_ROWS)
    columns = {
        "Peptide": first.PeptideModifiedSequence,
        "z": first.PrecursorCharge,
        "Protein": first.ProteinName,
        "Doubt": first.doubt.round(2),
        "Why": pd.Series(["; ".join(_reasons(row)) for row in first.to_dict("records")]),
        "Usable runs": first.good,
    }
    if "PeakQuality" in table:
        columns["Mean quality"] = first.PeakQuality.round(2)
    if "StudyQValue" in table:
        columns["q-value"] = first.StudyQValue
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    details = draw(first.index[:MAX_DETAILS].tolist()) if draw else ()
    return Section(
        "Precursors",
        _TEXT + _LEGEND * bool(draw),
        listing=listing(list(columns), rows, details, len(table)),
        concerns=list(_concerns(table, overview.by_replicate(runs))),
    )


def _reasons(row: dict[Any, Any]) -> Iterator[str]:
    if row["left"]:
        yield "left as it was"
    elif not row["good"]:
        yield "usable in no run"
    for name, words in _COUNTED.items():
        if row[name]:
            yield f"{words} in {row[name]}"
    if row["dropped"]:
        yield f"{row['dropped']} of {row['offered']} transitions dropped"
    if isinstance(row["flaws"], str) and row["flaws"]:
        yield f"worst peak: {row['flaws'].replace(';', ',')}"


def _concerns(table: pd.DataFrame, replicates: pd.DataFrame) -> Iterator[str]:
    if count := int(table.left.sum()):
        yield f"Precursors that could not be curated, and are left as they were: {count:,}."
    if count := int(((table.good > 0) & (table.unsure > 0)).sum()):
        yield f"Precursors with a peak left in doubt, or labels that elute apart: {count:,}."
    if count := int(((table.good > 0) & table.moved_in_vain).sum()):
        yield f"Precursors with a peak that was moved and is still not usable: {count:,}."
    if count := int(((table.good > 0) & (2 * table.dropped >= table.offered.clip(lower=1))).sum()):
        yield f"Precursors that lost half of their transitions or more: {count:,}."
    if count := int((table.good == 0).sum()):
        yield f"Precursors with no usable peak in any run: {count:,} of {len(table):,}."
    share = (replicates.good / replicates.peaks).dropna()
    if len(share) > 2 and len(poor := share.index[share < share.median() / 2]):
        yield f"Replicates with under half the usual share of usable peaks: {', '.join(poor)}."
