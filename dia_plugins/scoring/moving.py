"""Put a peak on the candidate that scoring prefers."""

from collections.abc import Sequence

import numpy as np

from dia_plugins.calibration.chromatograms import Calibration
from dia_plugins.data.arrays import Bools, Floats, Records
from dia_plugins.data.mapping import guarded
from dia_plugins.data.tables import Findings, Guide, Status
from dia_plugins.data.traces import Traces, pairs
from dia_plugins.peaks.boundaries import draw_boundaries
from dia_plugins.peaks.elution import usable_fragments
from dia_plugins.peaks.integration import total_areas
from dia_plugins.peaks.labels import timing_of
from dia_plugins.scoring import tuning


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
    is_plausible = np.isfinite(scores[lead])
    agrees = _holds(peaks, apex_min)[lead] & is_plausible
    # Where scoring bears curation out in two runs, the analyte's time is known, and binds it too.
    confirms = np.bincount(peaks["analyte"], agrees & is_new & (peaks["status"] == Status.FOUND))
    is_bound = (confirms[peaks["analyte"]] >= 2) & (not overrule)
    is_cleared = agrees & (peaks["status"] == Status.IN_DOUBT)
    stays = (agrees & ~is_cleared) | ~is_plausible | is_bound | _is_settled(peaks, overrule)
    return np.where(stays, np.nan, apex_min[lead])


def _holds(peaks: Records, time_min: Floats) -> Bools:
    return (time_min >= peaks["start_min"]) & (time_min <= peaks["end_min"])


def _is_settled(peaks: Records, overrule: bool) -> Bools:
    always = Status.SET_BY_HAND, Status.NOT_CURATED, Status.LABELS_APART
    return np.isin(peaks["status"], always if overrule else (*always, Status.FOUND))


def take_apexes(peaks: Records, apex_min: Floats, calibration: Calibration) -> None:
    """In place. A search tells its own apex from a taller neighbour within the boundaries, and
    sees peaks that are too faint for curation."""
    is_held = _holds(peaks, apex_min) & ~_is_settled(peaks, overrule=True)
    is_other = abs(peaks["apex_min"] - apex_min) > calibration.fwhm_min / 2
    taken = is_held & (is_other | (peaks["status"] != Status.FOUND))
    peaks["apex_min"][taken], peaks["status"][taken] = apex_min[taken], Status.FOUND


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
    """By the rule that curation uses, so that a second analysis finds nothing to change."""
    peaks, (runs, labels) = guide.peaks, pairs(traces.has_chromatogram)
    kept = usable_fragments(traces, guide.quantitative)
    timing = timing_of(traces, np.flatnonzero(kept), calibration.fwhm_for(traces))
    moved = np.isfinite(apex_min) & traces.in_window(apex_min)
    known_min = np.where(peaks["status"] == Status.FOUND, peaks["apex_min"], np.nan)
    points = (np.where(moved, apex_min, known_min) - traces.first_min[runs]) / traces.step_min[runs]
    apexes, is_known = np.full(len(traces.runs), -1), np.isfinite(points)
    apexes[runs[is_known]] = np.rint(points[is_known])
    places, every = (apexes, np.full(len(apexes), np.nan)), np.arange(len(traces.is_heavy))
    drawn = draw_boundaries(traces, timing, np.flatnonzero(kept), every, places, tuning.MIN_POINTS)
    boundary_indices, run, label = (
        drawn.boundary_indices[:, None].repeat(len(every), 1),
        runs[moved],
        labels[moved],
    )
    peaks["status"][moved], peaks["apex_min"][moved] = Status.FOUND, apex_min[moved]
    peaks["start_min"][moved], peaks["end_min"][moved] = traces.time_at(boundary_indices)[
        run, label
    ].T
    areas = total_areas(traces, boundary_indices, peaks, traces.with_reporters(kept), traces.is_ms1)
    peaks["area"][moved], peaks["ms1_area"][moved] = (own[moved] for own in areas)
