"""Put a peak on the candidate that scoring prefers."""

from collections.abc import Sequence

import numpy as np

from dia_plugins.calibration.chromatograms import Calibrated, Calibration, fwhm_for
from dia_plugins.data.arrays import Bools, Floats, Records
from dia_plugins.data.blocks import (
    Analyte,
    TraceBlock,
    analyte_of,
    blocks_with,
    each_block,
    peak_rows,
    transition_rows,
)
from dia_plugins.data.compiled import compiled, where
from dia_plugins.data.tables import Findings, Status
from dia_plugins.data.traces import Traces
from dia_plugins.peaks.baselines import Signal, clean
from dia_plugins.peaks.boundaries import draw_boundaries
from dia_plugins.peaks.integration import fill_areas
from dia_plugins.peaks.labels import timing_of
from dia_plugins.peaks.sampling import usable_fragments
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
    peaks, faults = curated.peaks.copy(), dict[int, str]()
    blocks = blocks_with(analytes, peaks["analyte"][np.isfinite(apex_min)])
    given = calibration.arrays, curated.transitions, apex_min, peaks
    each_block(_move_block, blocks, faults, *given)
    return curated._replace(peaks=peaks).leaving_alone(faults)


@compiled
def _move_block(
    block: TraceBlock, calibration: Calibrated, transitions: Records, to_min: Floats, peaks: Records
) -> None:
    """By the rule that curation uses, so that a second analysis finds nothing to change."""
    for n in range(len(block.heads)):
        traces = analyte_of(block, n)
        flags = transitions[transition_rows(transitions, traces)]["quantitative"].copy()
        own, kept = peak_rows(peaks, traces), usable_fragments(traces, flags)
        drawn, is_moved = peaks[own].copy(), np.zeros(traces.peaks, np.bool_)
        for row, apex_min in enumerate(to_min[own]):
            away_min = abs(apex_min - traces.explicit_min)
            if np.isfinite(apex_min) and not away_min > traces.explicit_window_min / 2:
                drawn[row].status, drawn[row].apex_min, is_moved[row] = Status.FOUND, apex_min, True
        _draw(traces, clean(traces, fwhm_for(calibration, traces)), kept, drawn)
        for row in where(is_moved):
            peaks[own.start + row] = drawn[row]


@compiled
def _draw(traces: Analyte, usual: Signal, kept: Bools, peaks: Records) -> None:
    """New boundaries and areas for an analyte's rows of PEAK, around the apexes that were found."""
    first_min, step_min, runs = traces.first_min, traces.step_min, len(traces.runs)
    apexes, transitions = np.full(runs, -1, np.int64), where(kept)
    for (run, _), row in np.ndenumerate(traces.rows):
        if row >= 0 and peaks[row].status == Status.FOUND and np.isfinite(peaks[row].apex_min):
            apexes[run] = round((peaks[row].apex_min - first_min[run]) / step_min[run])
    timing, places = timing_of(traces, transitions, usual), (apexes, np.full(runs, np.nan))
    every = np.arange(len(traces.is_heavy))
    drawn = draw_boundaries(traces, timing, transitions, every, places, tuning.MIN_POINTS)
    boundary_indices = np.empty(traces.input_indices.shape, np.int64)
    for (run, label), row in np.ndenumerate(traces.rows):
        start, end = drawn.boundary_indices[run]
        boundary_indices[run, label, 0], boundary_indices[run, label, 1] = start, end
        if row >= 0:
            peaks[row].start_min = first_min[run] + start * step_min[run]
            peaks[row].end_min = first_min[run] + end * step_min[run]
    fill_areas(traces, boundary_indices, kept, peaks)
