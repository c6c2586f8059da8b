"""Precursor quantities: inside the boundaries, above the background and free of interference."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dia_plugins.arrays import Bools, Floats, Records
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.chromatograms.elution import usable_fragments
from dia_plugins.chromatograms.signal import baseline_and_noise
from dia_plugins.mapping import MapAnalytes, Paired, map_guarded, map_in_turn
from dia_plugins.quantification.background import Cutouts, cut_out
from dia_plugins.quantification.fitting import fit_peaks
from dia_plugins.tables import Guide, concatenate_by_peak, guides
from dia_plugins.traces import Traces

# One row per peak and quantitative fragment, for the analytes that have a usable peak
FRAGMENT = np.dtype(
    [
        *((name, np.int32) for name in ("peak", "transition")),
        ("quantity", np.float64),  # its part of the precursor's; NaN where its trace is missing
        ("correlation", np.float32),  # with the precursor's elution profile
    ]
)


@dataclass(frozen=True)
class Quantities:
    precursors: Floats  # (peak,) in intensity x seconds, as areas are; NaN without a peak
    fragments: Records
    faults: dict[int, str]  # the analytes on which this step failed, and why


def quantify(
    analytes: Sequence[Traces],
    peaks: Records,
    transitions: Records,
    calibration: Calibration,
    is_usable: Bools,
    map_analytes: MapAnalytes = map_in_turn,
) -> Quantities:
    """Every peak gets a quantity. The usable ones show what the others should look like."""
    edges = np.searchsorted(peaks["analyte"], np.arange(len(analytes) + 1))
    guided = guides(peaks, transitions, len(analytes))
    work = Paired(analytes, list(zip(guided, np.split(is_usable, edges[1:-1]), strict=True)))
    job = partial(_quantify_analyte, calibration=calibration)
    precursors, fragments, faults = np.full(len(peaks), np.nan), [], dict[int, str]()
    nothing: tuple[Floats, Records] = np.zeros(0), np.zeros(0, FRAGMENT)
    parts = map_guarded(map_analytes, job, work, "Quantifying", nothing, faults)
    for number, (quantities, own) in enumerate(parts):
        precursors[edges[number] : edges[number] + len(quantities)] = quantities
        fragments.append(own)
    return Quantities(precursors, concatenate_by_peak(fragments, peaks), faults)


def _quantify_analyte(
    analyte: tuple[Traces, tuple[Guide, Bools]], calibration: Calibration
) -> tuple[Floats, Records]:
    traces, (guide, is_usable) = analyte
    quantities, parts = np.full(len(guide.peaks), np.nan), [np.zeros(0, FRAGMENT)]
    if not len(guide.peaks):
        return quantities, parts[0]
    rows, zones = guide.rows(traces), guide.zones(traces)
    measured = traces.measured & usable_fragments(traces, guide.quantitative)
    _, noise = baseline_and_noise(traces)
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
