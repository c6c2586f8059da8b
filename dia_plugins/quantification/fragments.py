"""Precursor quantities: cap each fragment at its share of the elution profile (Demichev 2020)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.chromatograms.elution import (
    TOP,
    best_fragment,
    correlations,
    half_windows,
    smoothed,
    usable_fragments,
    window,
)
from dia_plugins.compiled import compiled
from dia_plugins.mapping import MapAnalytes, Paired, map_guarded, map_in_turn
from dia_plugins.results import Guide, concatenate_by_peak, guides
from dia_plugins.traces import Traces

_CLEAN_CORRELATION = 0.8
_CAP = 1.5
_SELECTED = 3

# One row per peak and fragment that is selected for quantities, or is in a best peak's spectrum
FRAGMENT = np.dtype(
    [
        *((name, np.int32) for name in ("peak", "transition")),
        ("selected", np.bool_),
        *((name, np.float64) for name in ("quantity", "height", "correlation")),
    ]
)


@dataclass(frozen=True)
class Quantities:
    precursors: Floats  # (peak,) NaN without a peak
    fragments: Records
    faults: dict[int, str]  # the analytes on which this step failed, and why


def quantify(
    analytes: Sequence[Traces],
    peaks: Records,
    transitions: Records,
    calibration: Calibration,
    detected: Bools,
    is_best: Bools,
    map_analytes: MapAnalytes = map_in_turn,
) -> Quantities:
    """`detected` peaks select the fragments; all fragments are reported for those that are best."""
    edges = np.searchsorted(peaks["analyte"], np.arange(len(analytes) + 1))
    flags = np.split(np.stack((detected, is_best), 1), edges[1:-1])
    extras = list(zip(guides(peaks, transitions, len(analytes)), flags, strict=True))
    job = partial(_quantify_analyte, calibration=calibration)
    faults: dict[int, str] = {}
    work, nothing = Paired(analytes, extras), np.zeros(0, FRAGMENT)
    parts = map_guarded(map_analytes, job, work, "Quantifying", nothing, faults)
    fragments = concatenate_by_peak(list(parts), peaks)
    used = fragments[fragments["selected"]]
    totals = np.bincount(used["peak"], used["quantity"], len(peaks)).astype(np.float64)
    totals[np.bincount(used["peak"], minlength=len(peaks)) == 0] = np.nan
    return Quantities(totals, fragments, faults)


def _quantify_analyte(
    analyte: tuple[Traces, tuple[Guide, Bools]], calibration: Calibration
) -> Records:
    traces, (guide, flags) = analyte
    rows, apexes = guide.rows(traces), guide.apexes(traces)
    run, label = np.nonzero((rows >= 0) & (apexes >= 0)[:, None])
    if not len(run):
        return np.zeros(0, FRAGMENT)
    pool = np.flatnonzero(usable_fragments(traces, guide.quantitative))
    usual = traces.intensities[run, label, :, apexes[run]].sum(0)
    pool = pool[np.lexsort((-usual[pool], -np.nan_to_num(traces.library[pool])))]
    reach = half_windows(traces, calibration.fwhm_for(traces))
    values = _correct(
        traces.intensities, traces.points, reach, pool, np.stack((run, label, apexes[run]), 1)
    )
    values[0] *= traces.step_min[run, None] * 60

    detected, is_best = flags[rows[run, label]].T
    quality = values[2, detected if detected.any() else slice(None)].mean(0)
    selected = quality >= np.sort(quality)[-min(_SELECTED, len(pool))] - 1e-9
    peak, fragment = np.nonzero(selected | is_best[:, None])
    result = np.zeros(len(peak), FRAGMENT)
    result["peak"], result["transition"] = rows[run, label][peak], pool[fragment]
    result["selected"] = selected[fragment]
    result["quantity"], result["height"], result["correlation"] = values[:, peak, fragment]
    return result


@compiled
def _correct(
    intensities: Floats, points: Ints, half_windows: Ints, pool: Ints, places: Ints
) -> Floats:
    """(3, place, fragment) quantity in intensity x points, height at the apex, and correlation."""
    values = np.zeros((3, len(places), len(pool)))
    for n in range(len(places)):
        run, apex, raw = places[n, 0], places[n, 2], intensities[places[n, 0], places[n, 1]]
        wide, reach = half_windows[run], max(1, half_windows[run] // 2)
        best = best_fragment(
            window(raw, pool[:TOP], max(apex - wide, 0), min(apex + wide + 1, points[run]))
        )[0]
        start = max(apex - reach, 0)
        traces = window(raw, pool, start, min(apex + reach + 1, points[run]))
        profile = smoothed(traces[best])
        correlation = correlations(traces, profile)
        for j in range(len(pool)):
            share = _share(traces[j], traces[best], profile, apex - start, correlation[j])
            for t in range(len(profile)):
                values[0, n, j] += min(traces[j, t], _CAP * share * profile[t])
            values[1, n, j], values[2, n, j] = share * profile[apex - start], correlation[j]
    return values


@compiled
def _share(trace: Floats, best: Floats, profile: Floats, apex: int, correlation: float) -> float:
    """A fragment's height relative to the best; if it is interfered, near its lowest ratio."""
    own = reference = 0.0
    for t in range(len(trace)):
        own, reference = own + trace[t] * profile[t] ** 2, reference + best[t] * profile[t] ** 2
    share = own / reference if reference > 0 else 0.0
    if correlation >= _CLEAN_CORRELATION or best[apex] <= 0:
        return share
    share = least = min(share, trace[apex] / best[apex])
    for step in (-1, 1):
        t = apex + step
        while 0 <= t < len(trace) and profile[t] >= profile[apex] / 2:
            least = min(least, trace[t] / best[t]) if best[t] > 0 else least
            t += step
    return max(share / 2, least)
