"""Precursor quantities: inside the boundaries, above the background and free of interference."""

from collections.abc import Sequence

import numpy as np

from dia_plugins.arrays import Bools, Floats, Records
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.chromatograms.elution import usable_fragments
from dia_plugins.chromatograms.signal import baseline_and_noise
from dia_plugins.mapping import guarded
from dia_plugins.parts import Part, Stored
from dia_plugins.quantification.background import Cutouts, cut_out
from dia_plugins.quantification.fitting import fit_peaks
from dia_plugins.tables import FRAGMENT, Findings, Guide
from dia_plugins.traces import Traces, pairs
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
            if traces.summits is not None:
                cut[n][:] = _are_cut(traces, guides[n])
            whole = usable[n] & ~cut[n]
            own[n][:], fragments[n] = _quantify_analyte(traces, guides[n], whole, calibration)
    joined = findings.join_by_peak(fragments)
    return findings._replace(quantity=quantity, fragments=joined, is_cut=is_cut).leaving_alone(
        faults
    )


def _are_cut(traces: Traces, guide: Guide) -> Bools:
    """(peak,) whether its chromatogram ends at its apex, or above half its height."""
    at = pairs(traces.has_chromatogram)
    (start, end), last = guide.zones(traces)[at].T, traces.points[at[0]] - 1
    is_cut = (start == 0) | (end == last)
    for peak in np.flatnonzero(is_cut):
        used = usable_fragments(traces, guide.quantitative)
        total = traces.intensities[at[0][peak], at[1][peak], used, start[peak] : end[peak] + 1].sum(
            0
        )
        edge = max(total[0] * (start[peak] == 0), total[-1] * (end[peak] == last[peak]))
        is_cut[peak] = edge > total.max() / 2
    apex = (guide.peaks["apex_min"] - traces.first_min[at[0]]) / traces.step_min[at[0]]
    return is_cut | (apex < 0.5) | (apex > last - 0.5)


def _quantify_analyte(
    traces: Traces, guide: Guide, is_usable: Bools, calibration: Calibration
) -> tuple[Floats, Records]:
    quantities, parts = np.full(len(guide.peaks), np.nan), [np.zeros(0, FRAGMENT)]
    if not len(guide.peaks):
        return quantities, parts[0]
    rows, zones = guide.rows(traces), guide.zones(traces)
    measured = traces.measured & usable_fragments(traces, guide.quantitative)
    _, noise = baseline_and_noise(traces, calibration.fwhm_for(traces))
    for label in range(len(traces.is_heavy)):
        run = np.flatnonzero(measured[:, label].any(1) & (zones[:, label, 0] >= 0))
        if not len(run):
            continue
        peak, pool = rows[run, label], np.flatnonzero(measured[run, label].any(0))
        at, zone = (run[:, None], label, pool), zones[run, label]
        signal, variance = cut_out(traces.intensities[at], noise[at], traces.points[run], zone)
        is_inside = np.arange(signal.shape[2]) <= np.diff(zone)
        cut = Cutouts(signal, variance, measured[at], is_inside, traces.step_min[run])
        fit, seconds = fit_peaks(cut, is_usable[peak]), 60 * cut.step_min
        quantities[peak], own = fit.amount * seconds, np.zeros(variance.shape, FRAGMENT)
        own["peak"], own["transition"] = peak[:, None], pool
        own["quantity"], own["correlation"] = fit.fragments * seconds[:, None], fit.correlation
        parts += [own.ravel()] if is_usable.any() else []
    return quantities, np.concatenate(parts)
