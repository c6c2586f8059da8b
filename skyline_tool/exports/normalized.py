"""Normalized areas of peaks and proteins, and their CVs, as tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.normalization.study import Normalization
from dia_plugins.verdict import is_usable
from skyline_tool.exports.quantities import protein_table
from skyline_tool.exports.tables import OF_PRECURSOR, OF_RUN, verdict_columns
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.ledger import Ledger

_CELLS_AT_ONCE = 250_000


def normalized_columns(area: Floats, log_bias: Floats) -> dict[str, Floats]:
    factor = significant(np.exp2(-log_bias.astype(float)), 7)
    return {"NormalizedArea": significant(area * factor, 10), "NormalizationFactor": factor}


def significant(values: Floats, digits: int) -> Floats:
    """Areas come in any unit, so a fixed number of decimals would not do."""
    size = np.log10(np.abs(np.where(np.isfinite(values) & (values != 0), values, 1)))
    scale = 10.0 ** np.clip(digits - 1 - np.floor(size), 0, 22)
    return np.round(values * scale) / scale


def peak_tables(areas: Areas, listed: Bools, result: Normalization) -> Iterator[pd.DataFrame]:
    """One row per precursor and run, a part at a time."""
    precursors = areas.precursors[[*OF_PRECURSOR, "PrecursorMz", "ProteinGroup"]]
    for columns in _parts(np.arange(len(precursors)), np.arange(len(precursors)), len(areas.runs)):
        at, ion = _cells(areas, listed, columns)
        yield _labelled(areas, precursors, at).assign(
            RetentionTime=areas.time_min[at],
            MinStartTime=np.nan,
            MaxEndTime=np.nan,
            Area=significant(areas.area[at], 12),
            **normalized_columns(areas.area[at], result.log_bias[at[0], ion]),
            **verdict_columns(areas.verdict[at]),
        )


def protein_tables(
    areas: Areas, listed: Bools, result: Normalization, ledger: Ledger
) -> Iterator[pd.DataFrame]:
    """The same for protein groups. A peptide counts once, however many copies it has."""
    precursors = areas.precursors.query("not IsDecoy and ProteinGroup != ''")
    precursors = precursors.sort_values("ProteinGroup", kind="stable")
    described = areas.precursors[["ProteinGroup", "IsotopeLabelType", "analyte", "label"]]
    group = pd.factorize(precursors.ProteinGroup)[0]
    for columns in _parts(precursors.index.to_numpy(), group, len(areas.runs)):
        at, ion = _cells(areas, listed, columns)
        peaks = _labelled(areas, described, at).assign(
            run=at[0],
            Quantity=np.where(areas.area[at] > 0, areas.area[at], np.nan),
            Usable=is_usable(areas.verdict[at]),
            missing=~(areas.area[at] > 0),
        )
        peaks["NormalizedQuantity"] = peaks.Quantity * np.exp2(-result.log_bias[at[0], ion])
        peaks = peaks.sort_values("missing", kind="stable")
        yield with_normalized_proteins(peaks.drop_duplicates(["analyte", "label", "run"]), ledger)


def with_normalized_proteins(peaks: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """The protein table of these peaks, with MaxLFQ on the normalized precursors as well."""
    normalized = protein_table(peaks.assign(Quantity=peaks.NormalizedQuantity), Ledger())
    return protein_table(peaks, ledger).assign(NormalizedQuantity=normalized.Quantity.to_numpy())


def _parts(columns: Ints, group: Ints, runs: int) -> list[Ints]:
    """Cut between groups, whose numbers rise, into parts that are quick to hold."""
    part = np.searchsorted(group, group) * runs // _CELLS_AT_ONCE
    return np.split(columns, np.flatnonzero(np.diff(part)) + 1)


def _cells(areas: Areas, listed: Bools, columns: Ints) -> tuple[tuple[Ints, Ints], Ints]:
    """The (run, precursor) of the listed cells, and their analytes."""
    place, run = np.nonzero(listed[:, columns].T)
    return (run, columns[place]), areas.precursors.analyte.to_numpy()[columns[place]]


def _labelled(areas: Areas, precursors: pd.DataFrame, at: tuple[Ints, Ints]) -> pd.DataFrame:
    sides = precursors.take(at[1]), areas.runs[OF_RUN].take(at[0])
    return pd.concat([side.reset_index(drop=True) for side in sides], axis=1)
