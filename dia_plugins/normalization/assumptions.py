"""Signs that most precursors are not unchanged, as normalization assumes."""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.normalization import tuning
from dia_plugins.normalization.reference import residuals_of
from dia_plugins.normalization.run_bias import Normalization
from dia_plugins.normalization.unchanged import changed_share, groups_of


class Assumptions(NamedTuple):
    """A measure is NaN where it cannot be told, or does not apply."""

    changed_share: float  # of the proteins, that still clearly differ between runs
    named_sd: float  # the median SD of the corrected log2 areas of the ions named as unchanged
    signal: Floats  # of each fitted run, over the upper quartile of the runs

    @property
    def named_disagree(self) -> bool:
        return self.named_sd > tuning.MAX_NAMED_SD

    @property
    def low_runs(self) -> Bools:
        return self.signal < tuning.LOW_SIGNAL

    @property
    def many_changed(self) -> bool:
        return self.changed_share > tuning.MANY_CHANGED

    @property
    def most_changed(self) -> bool:
        return self.changed_share > tuning.MOST_CHANGED


def check(result: Normalization, median_factors: Floats) -> Assumptions:
    """Measure what is left after normalization, and how far each run had to be scaled."""
    ions, own, named_sd = result.reference.ions, result.unchanged, np.nan
    seen = result.reference.shaping
    residuals = residuals_of(ions.logs - result.log_bias, seen)[1]
    if result.unchanged_set == "named" and own.any():
        squares = np.einsum("ri,ri->i", residuals, residuals)[own]
        named_sd = float(np.median(np.sqrt(squares / (seen.sum(0)[own] - 1))))
    signal = np.where([bias.ions > 0 for bias in result.biases], 1 / median_factors, np.nan)
    if np.isfinite(signal).any():
        signal /= np.nanquantile(signal, 0.75, method="higher")
    return Assumptions(changed_share(residuals, seen, groups_of(ions.protein)), named_sd, signal)
