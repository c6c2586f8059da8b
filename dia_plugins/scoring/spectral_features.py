"""What the spectra say of an apex at which a search has matched a precursor.

A new score takes a field in APEX and a line in `score_spectrum`; the classifiers find it there. The
few that look into the scans again are filled in by search/apexes.py.
"""

from typing import Any

import numpy as np

from dia_plugins.chemistry.ladders import FIRST_Y
from dia_plugins.chemistry.masses import DA_PER_HEAVY_ATOM
from dia_plugins.data.arrays import Floats, Records
from dia_plugins.data.compiled import compiled, dot, inlined
from dia_plugins.data.tables import declare
from dia_plugins.peaks.elution import correlation, standardise
from dia_plugins.scoring import tuning

ISOTOPES = 4  # of the precursor: one step below it, which speaks against it, then M to M+2

# All but the time are features.
APEX = declare(
    apex_min=np.float32,  # NaN where there are no more
    **dict.fromkeys(("shadow", "fragment_isotopes", "unfragmented"), np.float32),
    shadows=(np.float32, 6),
    **dict.fromkeys(("shared_coelution", "own_coelution", "free_share"), np.float32),
    **dict.fromkeys(("match", "y_ions", "b_ions", "double_ions", "consecutive_ions"), np.float32),
    **dict.fromkeys(("coeluting_ions", "ion_mass_error", "expected_significance"), np.float32),
    **dict.fromkeys(("spectrum_match", "expected_share", "time_error"), np.float32),
    **dict.fromkeys(("ms1_significance", "ms1_isotope_significance", "ms1_envelope"), np.float32),
    **dict.fromkeys(("log_prior", "ion_count", "charge"), np.float32),
)
APEX_VALUES = APEX.itemsize // np.dtype(np.float32).itemsize

Row = Any  # a record of APEX


@compiled
def score_spectrum(
    row: Row, ions: Records, mass_da: float, traces: Floats, heights: Floats, significance: Floats
) -> None:
    """The last three have a row for each of the library's `ions`, and then for the ISOTOPES."""
    _ladders(row, ions, significance)
    _as_expected(row, ions, significance, heights)
    _precursor(row, mass_da, significance, heights)
    _coelution(row, traces[: len(ions)], significance)


@inlined
def _ladders(row: Row, ions: Records, significance: Floats) -> None:
    """Significance by kind of ion, and the lesser of each two that are one residue apart."""
    y = b = double = consecutive = 0.0
    for j, ion in enumerate(ions):
        if significance[j] > 0:
            double += significance[j] * (ion.charge > 1)
            y += significance[j] * (ion.charge == 1 and ion.series >= FIRST_Y)
            b += significance[j] * (ion.charge == 1 and ion.series < FIRST_Y)
            for k, other in enumerate(ions):
                is_kin = other.series == ion.series and other.charge == ion.charge
                if is_kin and other.ordinal == ion.ordinal + 1:
                    consecutive += min(significance[j], significance[k])
    row.y_ions, row.b_ions, row.double_ions = np.sqrt(y), np.sqrt(b), np.sqrt(double)
    row.consecutive_ions = np.sqrt(consecutive)


@inlined
def _as_expected(row: Row, ions: Records, significance: Floats, heights: Floats) -> None:
    """All ions against the library: the cosine of their roots, and which of them show."""
    expected = seen = product = shown = weighted = 1e-30
    for ion in ions:
        expected += ion.intensity
    for j, ion in enumerate(ions):
        trust = min(significance[j] / 2, 1)  # a peak with less may well be chance
        seen += heights[j] * trust
        product += np.sqrt(heights[j] * trust * ion.intensity)
        shown += ion.intensity * trust
        weighted += significance[j] * np.log(
            ion.intensity * len(ions) / expected + tuning.FAINT_ION
        )
    row.spectrum_match, row.expected_share = product / np.sqrt(seen * expected), shown / expected
    row.expected_significance = weighted


@inlined
def _precursor(row: Row, mass_da: float, significance: Floats, heights: Floats) -> None:
    """The envelope against a Poisson distribution, in which the step below is empty."""
    first, usual, product, total, usual_total = len(heights) - ISOTOPES, 1.0, 0.0, 1e-30, 0.0
    for isotope in range(ISOTOPES - 1):
        height = heights[first + 1 + isotope]
        product, total = product + np.sqrt(height * usual), total + height
        usual_total += usual
        usual *= mass_da / DA_PER_HEAVY_ATOM / (isotope + 1)
    row.ms1_envelope = product / np.sqrt((total + heights[first]) * usual_total)
    row.ms1_significance = significance[first + 1]
    row.ms1_isotope_significance = min(significance[first + 1], significance[first + 2])


@compiled
def _coelution(row: Row, traces: Floats, significance: Floats) -> None:
    """Each ion's significance, by its correlation with the others, which count by theirs."""
    scale, scans = np.zeros(len(traces)), traces.shape[1]
    total, others, shape = np.zeros(scans), np.empty(scans), np.empty(scans)
    for j, trace in enumerate(traces):
        if significance[j] > 0:
            scale[j] = significance[j] / np.sqrt(dot(trace, trace))
            for at in range(scans):
                total[at] += scale[j] * trace[at]
    summed = 0.0
    for j, trace in enumerate(traces):
        if significance[j] > 0:
            for at in range(scans):
                others[at] = round(total[at] - scale[j] * trace[at], 9)
            standardise(others, shape)
            summed += significance[j] * max(correlation(trace, shape), 0)
    row.coeluting_ions = np.sqrt(summed)
