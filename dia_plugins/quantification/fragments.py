"""Precursor quantities: inside the boundaries, above the background and free of interference."""

from collections.abc import Sequence

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records, concatenate
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.chromatograms.elution import usable_fragments
from dia_plugins.chromatograms.signal import baseline_and_noise
from dia_plugins.compiled import compiled
from dia_plugins.mapping import guarded
from dia_plugins.parts import Part, Stored
from dia_plugins.quantification.background import Label, cut_out, peaks_and_fragments
from dia_plugins.quantification.fitting import fit_peaks
from dia_plugins.tables import FRAGMENT, Findings, Guide
from dia_plugins.traces import Traces
from dia_plugins.verdict import is_usable, verdicts_of


def quantify_part(findings: Stored[Findings], calibration: Calibration, part: Part) -> Findings:
    """As `quantify`, for one part of a study."""
    return quantify(part.analytes, findings.of(part), calibration)


def quantify(analytes: Sequence[Traces], findings: Findings, calibration: Calibration) -> Findings:
    """Every peak gets a quantity. The usable ones show what the others should look like."""
    count, faults = len(analytes), dict[int, str]()
    quantity, fragments = np.full(len(findings.peaks), np.nan), [np.zeros(0, FRAGMENT)] * count
    usable = findings.by_analyte(is_usable(verdicts_of(findings)), count)
    guides, own = findings.guides(count), findings.by_analyte(quantity, count)
    cut = findings.by_analyte(is_cut := np.zeros(len(quantity), bool), count)
    for n, traces in enumerate(analytes):
        with guarded(n, faults):
            own[n][:], cut[n][:], fragments[n] = _quantify_analyte(
                traces, guides[n], usable[n], calibration
            )
    joined = findings.join_by_peak(fragments)
    return findings._replace(quantity=quantity, fragments=joined, is_cut=is_cut).leaving_alone(
        faults
    )


def _quantify_analyte(
    traces: Traces, guide: Guide, is_usable: Bools, calibration: Calibration
) -> tuple[Floats, Bools, Records]:
    """Each peak's quantity and whether a searched run cuts it off, and the rows of FRAGMENT."""
    quantities, is_cut = np.full(len(guide.peaks), np.nan), np.zeros(len(guide.peaks), bool)
    parts = [np.zeros(0, FRAGMENT)]
    if not len(guide.peaks):
        return quantities, is_cut, parts[0]
    rows, zones = guide.rows(traces), guide.zones(traces)
    used = usable_fragments(traces, guide.quantitative)
    if traces.summits is not None:
        grid = traces.first_min, traces.step_min, traces.points
        is_cut = _are_cut(
            traces.intensities, grid, used, zones, rows, guide.peaks["apex_min"].copy()
        )
    _, noise = baseline_and_noise(traces, calibration.fwhm_for(traces))
    is_whole, measured = is_usable & ~is_cut, traces.measured & used
    for number in range(len(traces.is_heavy)):
        label = Label(
            traces.intensities, noise, measured, zones, traces.points, traces.step_min, number
        )
        runs, pool = peaks_and_fragments(label)
        if not len(runs):
            continue
        peak, cut = rows[runs, number], cut_out(label, runs, pool)
        fit, seconds = fit_peaks(cut, is_whole[peak]), 60 * cut.step_min
        quantities[peak], own = fit.amount * seconds, np.zeros(cut.variance.shape, FRAGMENT)
        own["peak"], own["transition"] = peak[:, None], pool
        own["quantity"], own["correlation"] = fit.fragments * seconds[:, None], fit.correlation
        parts += [own.ravel()] if np.count_nonzero(is_whole) else []
    return quantities, is_cut, concatenate(parts)


@compiled
def _are_cut(
    intensities: Floats,
    grid: tuple[Floats, Floats, Ints],
    used: Bools,
    zones: Ints,
    rows: Ints,
    apex_min: Floats,
) -> Bools:
    """(peak,) whether its chromatogram ends at its apex, or above half its height."""
    (first_min, step_min, points), is_cut = grid, np.zeros(len(apex_min), np.bool_)
    for run in range(len(rows)):
        for label, peak in enumerate(rows[run]):
            if peak < 0:
                continue
            start, end, last = zones[run, label, 0], zones[run, label, 1], points[run] - 1
            edge = height = 0.0
            for t in range(start, end + 1 if start == 0 or end == last else 0):
                total = 0.0
                for j in range(len(used)):
                    total += used[j] * intensities[run, label, j, t]
                edge, height = max(edge, total * (t in (0, last))), max(height, total)
            apex = (apex_min[peak] - first_min[run]) / step_min[run]
            is_cut[peak] = edge > height / 2 or apex < 0.5 or apex > last - 0.5
    return is_cut
