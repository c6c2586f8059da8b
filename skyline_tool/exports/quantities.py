"""Tables of fragments, ratios, peptides and proteins, and of normalized areas with their CVs."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.columns import OF_PRECURSOR, OF_RUN, PEPTIDE_ROWS, TELLING_APART, names_of
from skyline_tool.exports.msstats import MSstatsPlan
from skyline_tool.exports.tables import verdict_columns
from skyline_tool.formats.skyline.areas import Areas

_TRANSITION = ["analyte", "label", "transition"]
_RATIO_DIGITS = 7


class Rolled(NamedTuple):
    """What the tables of peaks need from the roll-up of the whole study."""

    first_precursor: Ints  # by analyte
    ratio: Floats | None  # (run, precursor) to the standard
    msstats: MSstatsPlan

    def between(self, first: int, stop: int) -> "Rolled":
        """Of these analytes, which are then numbered from 0."""
        own, later = self.first_precursor[first:stop], self.first_precursor[stop:]
        columns = slice(own[0], later[0] if len(later) else None)
        ratio = None if self.ratio is None else self.ratio[:, columns]
        return Rolled(own - own[0], ratio, self.msstats.between(first, stop))

    def with_ratios(self, peaks: pd.DataFrame) -> pd.DataFrame:
        if self.ratio is None:
            return peaks
        ratio = self.ratio[peaks.run, self.first_precursor[peaks.analyte] + peaks.label]
        ratio = np.where(peaks.Usable, significant(ratio, _RATIO_DIGITS), np.nan)
        return peaks.assign(RatioToStandard=ratio)


def fragment_table(
    fragments: Records, peaks: pd.DataFrame, transitions: pd.DataFrame
) -> pd.DataFrame:
    """The fragments of the given peaks, with the columns of their peak and their transition."""
    named = [*_TRANSITION, "FragmentIon", "ProductCharge", "ProductMz", "PrecursorMz"]
    transitions = transitions[[*named, "ModifiedSequence"]].drop_duplicates(_TRANSITION)
    own = pd.DataFrame(fragments[np.isin(fragments["peak"], peaks.peak)])
    return own.merge(peaks.drop(columns="PrecursorMz"), on="peak").merge(
        transitions, on=_TRANSITION
    )


def group_table(rolled: Records, groups: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    """From rows of PROTEIN, and the names of their groups and runs."""
    named = groups.filter([*names_of(PEPTIDE_ROWS), "ProteinQValue"])
    table = (
        pd.DataFrame(rolled).join(named, "group").join(runs.filter([*OF_RUN, "Normalized"]), "run")
    )
    return table.assign(
        Quantity=table.quantity.round(3),
        NormalizedQuantity=table.normalized.round(3),
        Top3Quantity=table.top_three.round(3),
        Precursors=table.precursors,
        RatioToStandard=significant(rolled["ratio"], _RATIO_DIGITS),
        Linked=table.is_linked.astype("boolean").where(table.precursors > 0),
    )


def normalized_columns(area: Floats, log_bias: Floats) -> dict[str, Floats]:
    factor = significant(np.exp2(-log_bias.astype(float)), 7)
    return {"NormalizedArea": significant(area * factor, 10), "NormalizationFactor": factor}


def significant(values: Floats, digits: int) -> Floats:
    """Areas come in any unit, so a fixed number of decimals would not do."""
    size = np.log10(np.abs(np.where(np.isfinite(values) & (values != 0), values, 1)))
    scale = 10.0 ** np.clip(digits - 1 - np.floor(size), 0, 22)
    return np.round(values * scale) / scale


def peak_table(
    areas: Areas, precursors: pd.DataFrame, listed: Bools, log_bias: Floats
) -> pd.DataFrame:
    """One row for each run that lists one of these `precursors`, which are some of the areas'."""
    row, run = np.nonzero(listed[:, precursors.index].T)
    at, own = (run, precursors.index[row]), precursors.take(row).reset_index(drop=True)
    named = [*OF_PRECURSOR, *TELLING_APART, "PrecursorMz", "ProteinGroup", "analyte", "label"]
    return own.filter(named).assign(
        run=run,
        RetentionTime=areas.time_min[at].astype(float).round(4),
        MinStartTime=np.nan,
        MaxEndTime=np.nan,
        Area=significant(areas.area[at], 12),
        paired_share=1 if areas.paired_share is None else areas.paired_share[at],
        **normalized_columns(areas.area[at], log_bias[run, own.analyte]),
        **verdict_columns(areas.verdict[at]),
    )
