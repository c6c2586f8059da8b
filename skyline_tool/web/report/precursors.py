"""The list of precursors, most doubtful first."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd

from skyline_tool.ledger import Urgent
from skyline_tool.web.report.overview import Overview
from skyline_tool.web.report.parts import MAX_DETAILS, MAX_ROWS, Json, Section, listing

# From the numbers of the first analytes, a picture of each
Draw = Callable[[list[int]], Iterable[Json]]

_NAMING = [
    *("analyte", "label", "IsDecoy", "ProteinName", "PeptideModifiedSequence"),
    *("PrecursorCharge", "PrecursorAdduct", "Form", "PrecursorMz"),
]
_TEXT = "Most doubtful first."
_COUNTED = {"moved": "moved", "unsure": "left", "weak": "not usable", "unseen": "not seen"}
_LEGEND = (
    " Shaded: the new boundaries. Dotted: the old ones. Dashed traces are dropped."
    " Step through the list with the arrow keys."
)


def precursor_section(overview: Overview, draw: Draw | None = None) -> Section:
    """A row is a target peptide at one charge, with all its labels."""
    table = _by_doubt(overview)
    first = table.head(MAX_ROWS)
    columns = {
        "Peptide": first.PeptideModifiedSequence,
        "z": first.PrecursorCharge,
        "Protein": first.ProteinName,
        "Doubt": first.doubt.round(2),
        "Why": (whys := _whys(first)),
        "Usable runs": first.good,
    }
    if "StudyQValue" in table:
        columns["q-value"] = first.StudyQValue
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    pictures = draw(first.index[:MAX_DETAILS].tolist()) if draw else ()
    details = (picture | {"why": why} for picture, why in zip(pictures, whys, strict=False))
    return Section(
        "Precursors",
        _TEXT + _LEGEND * bool(draw),
        listing=listing(list(columns), rows, details, len(table)),
        concerns=list(_concerns(table, bool(draw))),
    )


def review_list(overview: Overview, transitions: pd.DataFrame) -> pd.DataFrame:
    """The first label of every target that has a chromatogram, most doubtful first."""
    table = _by_doubt(overview)
    first = transitions.sort_values(["analyte", "label"], kind="stable").drop_duplicates("analyte")
    rows = first.set_index("analyte", drop=False).loc[table.index, _NAMING]
    return rows.assign(doubt=table.doubt, why=_whys(table)).reset_index(drop=True)


def _by_doubt(overview: Overview) -> pd.DataFrame:
    return overview.analytes.sort_values("doubt", ascending=False, kind="stable")


def _whys(table: pd.DataFrame) -> "pd.Series[str]":
    return pd.Series(
        ["; ".join(_reasons(row)) for row in table.to_dict("records")], table.index, str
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


def _concerns(table: pd.DataFrame, can_review: bool) -> Iterator[str]:
    is_seen = table.good > 0
    doubts = {
        "a peak left in doubt, or labels that elute apart": table.unsure > 0,
        "a peak that was moved and is still not usable": table.moved_in_vain,
        "half of their transitions dropped": 2 * table.dropped >= table.offered.clip(lower=1),
    }
    counts = {why: int((is_seen & holds & ~table.decided).sum()) for why, holds in doubts.items()}
    if can_review and (parts := [f"{n:,} with {why}" for why, n in counts.items() if n]):
        yield Urgent(f"Review the doubtful precursors before you apply: {'; '.join(parts)}.")
    if count := int((~is_seen).sum()):
        text = f"Precursors with no usable peak in any run: {count:,} of {len(table):,}."
        yield text if is_seen.any() else Urgent(text)
