"""Put a peak on the candidate that scoring prefers."""

from collections.abc import Sequence

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.boundaries import Elution, WidthLimits, consistent_zones
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.chromatograms.elution import usable_fragments
from dia_plugins.chromatograms.integration import integrate, total_area
from dia_plugins.chromatograms.signal import clean, elution
from dia_plugins.mapping import guarded
from dia_plugins.tables import Findings, Guide, Status
from dia_plugins.traces import Traces, pairs

_TRUST = 0.5  # a moved peak may stray a little from the analyte's usual extent
_MIN_POINTS = 5
_WIDEST_FWHM = 4


def preferred_apexes_min(
    peaks: Records, apex_min: Floats, scores: Floats, overrule: bool
) -> Floats:
    """(peak,) where each is to go, or NaN. Labels share their boundaries, so the best one leads.

    `scores` is NaN for a candidate that is not plausible: the best of the noise is a worse place
    to integrate than the time that curation expects.
    """
    is_new = (np.diff(peaks["analyte"], prepend=-1) != 0) | (np.diff(peaks["run"], prepend=-1) != 0)
    shared = is_new.cumsum() - 1
    lead = np.lexsort((-scores, shared))[is_new][shared]
    is_held = (apex_min >= peaks["start_min"]) & (apex_min <= peaks["end_min"])
    stays = is_held[lead] | np.isnan(scores[lead]) | _is_settled(peaks, overrule)
    return np.where(stays, np.nan, apex_min[lead])


def _is_settled(peaks: Records, overrule: bool) -> Bools:
    always = Status.SET_BY_HAND, Status.NOT_CURATED
    return np.isin(peaks["status"], always if overrule else (*always, Status.FOUND))


def move_peaks(
    analytes: Sequence[Traces], curated: Findings, apex_min: Floats, calibration: Calibration
) -> Findings:
    """With new boundaries and areas around each peak's `apex_min`, where that is not NaN."""
    moved, faults = curated._replace(peaks=curated.peaks.copy()), dict[int, str]()
    guides, own_min = moved.guides(len(analytes)), moved.by_analyte(apex_min, len(analytes))
    for number in np.unique(moved.peaks["analyte"][np.isfinite(apex_min)]).tolist():
        with guarded(number, faults):
            _move(analytes[number], guides[number], own_min[number], calibration)
    return moved.leaving_alone(faults)


def _move(traces: Traces, guide: Guide, apex_min: Floats, calibration: Calibration) -> None:
    peaks, moved = guide.peaks, np.isfinite(apex_min)
    run, label = (numbers[moved] for numbers in pairs(traces.has_chromatogram))
    apexes = np.full(len(traces.runs), -1)
    apexes[run] = np.rint((apex_min[moved] - traces.first_min[run]) / traces.step_min[run])
    kept = usable_fragments(traces, guide.quantitative)
    zones = _zones(traces, kept, apexes, calibration.fwhm_for(traces))
    areas, measured = integrate(traces.intensities, zones, traces.step_min), traces.measured
    peaks["status"][moved], peaks["apex_min"][moved] = Status.FOUND, apex_min[moved]
    peaks["start_min"][moved], peaks["end_min"][moved] = traces.time_at(zones)[run, label].T
    for name, included in (("area", kept), ("ms1_area", traces.is_ms1)):
        peaks[name][moved] = total_area(areas[run, label], measured[run, label] & included)


def _zones(traces: Traces, kept: Bools, apexes: Ints, fwhm_min: float) -> Ints:
    """(run, label, 2) around the apexes, by the rule that curation uses."""
    labels, ones = np.arange(len(traces.is_heavy)), np.ones(len(apexes))
    totals = elution(clean(traces, fwhm_min).height, np.flatnonzero(kept), labels)
    summed = Elution(totals, traces.points, traces.step_min)
    limits = WidthLimits(fwhm_min, _MIN_POINTS, _WIDEST_FWHM * fwhm_min * ones)
    zones = consistent_zones(summed, apexes, _TRUST * ones, np.nan * ones, limits)
    zones[:, 0], zones[:, 1] = np.minimum(zones[:, 0], apexes), np.maximum(zones[:, 1], apexes)
    return zones[:, None].repeat(len(labels), 1)
