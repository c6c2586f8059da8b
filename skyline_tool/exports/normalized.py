"""Normalized areas of peaks and proteins, and their CVs, as tables."""

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.columns import OF_PRECURSOR, TELLING_APART
from skyline_tool.exports.tables import verdict_columns
from skyline_tool.formats.skyline.areas import Areas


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
