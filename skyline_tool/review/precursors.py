"""The list of precursors, most doubtful first."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.tables import Status
from skyline_tool.review.parts import MAX_DETAILS, MAX_ROWS, Json, Section, listing

# From the targets' peaks and the numbers of the first analytes, a picture of each
Draw = Callable[[pd.DataFrame, list[int]], Iterable[Json]]

_TEXT = "Most doubtful first."
_LEGEND = (
    " Shaded: the new boundaries. Dotted: the old ones. Dashed traces are dropped."
    " Step through the list with the arrow keys."
)


def precursor_section(
    peaks: pd.DataFrame, transitions: pd.DataFrame | None = None, draw: Draw | None = None
) -> Section:
    """From the result tables. A row is a target peptide at one charge, with all its labels."""
    targets = _judged(peaks)
    table = _by_analyte(targets, transitions)
    first = table.head(MAX_ROWS)
    names = peaks.drop_duplicates("analyte").set_index("analyte").loc[first.index]
    columns = {
        "Peptide": names.PeptideModifiedSequence,
        "z": names.PrecursorCharge,
        "Protein": names.ProteinName,
        "Doubt": first.doubt.round(2),
        "Why": pd.Series(["; ".join(_reasons(row)) for row in first.to_dict("records")]),
        "Usable runs": first.good,
    }
    if "StudyQValue" in peaks:
        columns["q-value"] = peaks.groupby("analyte").StudyQValue.min()[first.index]
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    details = draw(targets, first.index[:MAX_DETAILS].tolist()) if draw else ()
    return Section(
        "Precursors",
        _TEXT + _LEGEND * bool(draw),
        listing=listing(list(columns), rows, details, len(table)),
        concerns=list(_concerns(targets, table)),
    )


def _judged(peaks: pd.DataFrame) -> pd.DataFrame:
    """The targets' peaks, each with whether it is `good`, whether it `moved`, and its `doubt`."""
    shown = ["analyte", "label", "run", "status", "ReplicateName", "IsotopeLabelType", "Usable"]
    times = ["MinStartTime", "MaxEndTime", "InputMinStartTime", "InputMaxEndTime"]
    rows = peaks.filter([*shown, *times, "UsableReason", "PeakStatus", "moved"])[
        ~peaks.IsDecoy & peaks.status.notna()
    ]
    rows = rows.drop_duplicates(["analyte", "run", "label"])
    good = rows.Usable
    unseen = ~good & (rows.status == Status.EXPECTED_TIME)
    weak = ~good & ~unseen
    doubt = 0.3 * rows.moved + 0.3 * weak + 0.4 * (rows.moved & weak) + 0.1 * unseen
    return rows.assign(good=good, weak=weak, unseen=unseen, doubt=doubt)


def _by_analyte(targets: pd.DataFrame, transitions: pd.DataFrame | None) -> pd.DataFrame:
    by_run = targets.groupby(["analyte", "run"])
    runs = by_run[["good", "moved", "weak", "unseen"]].any().assign(doubt=by_run.doubt.max())
    table = runs.assign(runs=1).groupby("analyte").sum().assign(dropped=0, offered=1)
    if transitions is not None:
        own = transitions[transitions.InputQuantitative].drop_duplicates(["analyte", "transition"])
        counts = (~own.Quantitative).groupby(own.analyte).agg(["sum", "size"])
        table[["dropped", "offered"]] = counts.reindex(table.index, fill_value=0)
    table["left"] = table.index.isin(targets.analyte[targets.status == Status.NOT_CURATED])
    doubt = table.doubt / table.runs + 0.3 * table.dropped / table.offered.clip(lower=1)
    # A peptide that no run shows is most likely just absent, and there is little to review.
    table["doubt"] = np.where(table.left, 1, doubt.clip(upper=1) * np.where(table.good, 1, 0.3))
    return table.sort_values("doubt", ascending=False, kind="stable")


def _reasons(row: dict[Any, Any]) -> Iterator[str]:
    if row["left"]:
        yield "left as it was"
    elif not row["good"]:
        yield "usable in no run"
    for name, words in (("moved", "moved"), ("weak", "not usable"), ("unseen", "not seen")):
        if row[name]:
            yield f"{words} in {row[name]}"
    if row["dropped"]:
        yield f"{row['dropped']} of {row['offered']} transitions dropped"


def _concerns(targets: pd.DataFrame, table: pd.DataFrame) -> Iterator[str]:
    if count := int(table.left.sum()):
        yield f"Precursors that could not be curated, and are left as they were: {count:,}."
    seen = targets.analyte.isin(table.index[table.good > 0])
    if count := targets.analyte[seen & targets.moved & targets.weak].nunique():
        yield f"Precursors with a peak that was moved and is still not usable: {count:,}."
    if count := int(((table.good > 0) & (2 * table.dropped >= table.offered.clip(lower=1))).sum()):
        yield f"Precursors that lost half of their transitions or more: {count:,}."
    if count := int((table.good == 0).sum()):
        yield f"Precursors with no usable peak in any run: {count:,} of {len(table):,}."
    share = targets.good.groupby(targets.ReplicateName, sort=False).mean()
    if len(share) > 2 and len(poor := share.index[share < share.median() / 2]):
        yield f"Replicates with under half the usual share of usable peaks: {', '.join(poor)}."
