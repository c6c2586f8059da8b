"""Precursor quantities: inside the boundaries, above the background and free of interference."""

from collections.abc import Sequence

import numpy as np

from dia_plugins.calibration.chromatograms import Calibration
from dia_plugins.data.arrays import Bools, Records, concatenate
from dia_plugins.data.mapping import guarded
from dia_plugins.data.parts import Part, Stored
from dia_plugins.data.tables import FRAGMENT, QUANTITY, Findings, Guide, blank
from dia_plugins.data.traces import Traces
from dia_plugins.data.verdict import is_usable, verdicts_of
from dia_plugins.peaks.baselines import baseline_and_noise
from dia_plugins.peaks.elution import usable_fragments
from dia_plugins.quantification.background import Label, cut_out, peaks_and_fragments
from dia_plugins.quantification.dropouts import find_breaks
from dia_plugins.quantification.fitting import fit_peaks


def quantify_part(findings: Stored[Findings], calibration: Calibration, part: Part) -> Findings:
    """As `quantify`, for one part of a study."""
    return quantify(part.analytes, findings.of(part), calibration)


def quantify(analytes: Sequence[Traces], findings: Findings, calibration: Calibration) -> Findings:
    """Every peak gets a quantity. The usable ones show what the others should look like."""
    count, faults = len(analytes), dict[int, str]()
    rows, fragments = blank(QUANTITY, len(findings.peaks)), [np.zeros(0, FRAGMENT)] * count
    usable = findings.by_analyte(is_usable(verdicts_of(findings)), count)
    guides, own = findings.guides(count), findings.by_analyte(rows, count)
    for n, traces in enumerate(analytes):
        with guarded(n, faults):
            fragments[n] = _quantify_analyte(traces, guides[n], usable[n], calibration, own[n])
    quantified = findings._replace(quantities=rows, fragments=findings.join_by_peak(fragments))
    return quantified.leaving_alone(faults)


def _quantify_analyte(
    traces: Traces, guide: Guide, is_usable: Bools, calibration: Calibration, result: Records
) -> Records:
    """Fills in the `result` of each peak, and returns the rows of FRAGMENT."""
    parts = [np.zeros(0, FRAGMENT)]
    if not len(guide.peaks):
        return parts[0]
    rows, boundary_indices, fwhm_min = (
        guide.rows(traces),
        guide.boundary_indices(traces),
        calibration.fwhm_for(traces),
    )
    measured = traces.measured & usable_fragments(traces, guide.quantitative)
    _, noise = baseline_and_noise(traces, fwhm_min)
    for number in range(len(traces.is_heavy)):
        label = Label(
            traces.intensities,
            noise,
            measured,
            boundary_indices,
            traces.points,
            traces.step_min,
            number,
        )
        runs, pool = peaks_and_fragments(label)
        if not len(runs):
            continue
        peak, cut = rows[runs, number], cut_out(label, runs, pool)
        apexes = (guide.peaks["apex_min"][peak] - traces.first_min[runs]) / cut.step_min
        is_cut, is_broken = find_breaks(label, runs, apexes, fwhm_min)
        is_cut &= (
            traces.spectral_features is not None
        )  # a document's windows are the user's own choice
        is_whole = is_usable[peak] & ~is_cut & ~is_broken
        fit, seconds = fit_peaks(cut, is_whole), 60 * cut.step_min
        result["quantity"][peak] = fit.amount * seconds
        result["quantity_error"][peak] = fit.error * seconds
        result["is_cut"][peak], result["is_broken"][peak] = is_cut, is_broken
        own = np.zeros(cut.variance.shape, FRAGMENT)
        own["peak"], own["transition"] = peak[:, None], pool
        own["quantity"], own["correlation"] = fit.fragments * seconds[:, None], fit.correlation
        parts += [own.ravel()] if np.count_nonzero(is_usable) else []
    return concatenate(parts)
