"""Precursor quantities: inside the boundaries, above the background and free of interference."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.chromatograms import Calibrated, Calibration, fwhm_for
from dia_plugins.data.arrays import Bools, Records, concatenate
from dia_plugins.data.blocks import (
    Analyte,
    TraceBlock,
    analyte_of,
    blocks_of,
    each_block,
    indices_of_rows,
    peak_rows,
    traces_in,
    transition_rows,
)
from dia_plugins.data.compiled import compiled
from dia_plugins.data.parts import Part, Stored
from dia_plugins.data.tables import FRAGMENT, QUANTITY, Findings, blank
from dia_plugins.data.traces import Traces
from dia_plugins.data.verdict import is_usable, verdicts_of
from dia_plugins.peaks.baselines import baseline_and_noise
from dia_plugins.peaks.sampling import usable_fragments
from dia_plugins.quantification.background import Label, cut_out, peaks_and_fragments
from dia_plugins.quantification.dropouts import find_breaks
from dia_plugins.quantification.fitting import fit_peaks


def quantify_part(findings: Stored[Findings], calibration: Calibration, part: Part) -> Findings:
    """As `quantify`, for one part of a study."""
    return quantify(part.analytes, findings.of(part), calibration)


def quantify(analytes: Sequence[Traces], findings: Findings, calibration: Calibration) -> Findings:
    """Every peak gets a quantity. The usable ones show what the others should look like."""
    faults, quantities = dict[int, str](), blank(QUANTITY, len(findings.peaks))
    rows = _Rows(findings.peaks, is_usable(verdicts_of(findings)), quantities)
    given = calibration.arrays, findings.transitions, rows
    fragments = each_block(_quantify_block, blocks_of(analytes), faults, *given)
    every = concatenate([np.zeros(0, FRAGMENT), *fragments])
    return findings._replace(quantities=quantities, fragments=every).leaving_alone(faults)


class _Rows(NamedTuple):
    """(peak,)"""

    peaks: Records
    is_usable: Bools
    quantities: Records  # to be filled in


@compiled
def _quantify_block(
    block: TraceBlock, calibration: Calibrated, transitions: Records, rows: _Rows
) -> Records:
    """Returns the rows of FRAGMENT."""
    fragments, count = np.empty(traces_in(block), FRAGMENT), 0
    for n in range(len(block.heads)):
        traces = analyte_of(block, n)
        own = peak_rows(rows.peaks, traces)
        if not traces.peaks:
            continue
        fwhm_min = fwhm_for(calibration, traces)
        flags = transitions[transition_rows(transitions, traces)]["quantitative"].copy()
        is_counted = traces.measured & usable_fragments(traces, flags)
        noise = baseline_and_noise(traces, fwhm_min)[1]
        boundary_indices = indices_of_rows(traces, rows.peaks[own])
        for number in range(len(traces.is_heavy)):
            label = Label(
                intensities=traces.intensities,
                noise=noise,
                is_measured=is_counted,
                boundary_indices=boundary_indices,
                points=traces.points,
                step_min=traces.step_min,
                number=number,
            )
            added = _quantify_label(traces, label, fwhm_min, rows, fragments[count:])
            count += added if rows.is_usable[own].any() else 0
    return fragments[:count].copy()


@compiled
def _quantify_label(
    traces: Analyte, label: Label, fwhm_min: float, rows: _Rows, fragments: Records
) -> int:
    """Fill in the quantities of its peaks, and some `fragments`. Returns how many of those."""
    runs, pool = peaks_and_fragments(label)
    if not len(runs):
        return 0
    places, apexes = np.empty(len(runs), np.int64), np.empty(len(runs))
    first = peak_rows(rows.peaks, traces).start
    for n, run in enumerate(runs):
        places[n] = first + traces.rows[run, label.number]
        apexes[n] = (rows.peaks[places[n]].apex_min - traces.first_min[run]) / traces.step_min[run]
    is_cut, is_broken = find_breaks(label, runs, apexes, fwhm_min)
    is_cut &= len(traces.spectral_features) > 0  # a document's windows are the user's own choice
    cut = cut_out(label, runs, pool)
    fit = fit_peaks(cut, rows.is_usable[places] & ~(is_cut | is_broken))
    for n, place in enumerate(places):
        own, seconds = rows.quantities[place], 60 * cut.step_min[n]
        own.quantity, own.quantity_error = fit.amount[n] * seconds, fit.error[n] * seconds
        own.is_cut, own.is_broken = is_cut[n], is_broken[n]
        for i, j in enumerate(pool):
            part = fragments[n * len(pool) + i]
            part.peak, part.transition = place, j
            part.quantity, part.correlation = fit.fragments[n, i] * seconds, fit.correlation[n, i]
    return len(runs) * len(pool)
