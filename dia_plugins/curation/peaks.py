"""Module 2: choose each run's peak and its boundaries."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.chromatograms.boundaries import draw_boundaries
from dia_plugins.chromatograms.calibration import Anchors
from dia_plugins.chromatograms.outlines import outline
from dia_plugins.curation.across_runs import compare_runs, match_runs
from dia_plugins.curation.context import Context
from dia_plugins.curation.each_run import pick_each_run
from dia_plugins.curation.moves import decide
from dia_plugins.tables import Status

_CONFIDENT = 2.5  # a candidate's evidence times its agreement with the other runs
_ANCHOR_SNR = 5.0


class Peaks(NamedTuple):
    zones: Ints  # (run, label, 2) first and last point; -1 with no peak
    apex: Ints  # (run, label) -1 where it is simply the zone's highest point
    status: Ints  # (run,)
    redrawn: Bools  # (run,) else the boundaries are the input's


def input_peaks(context: Context, status: Status = Status.UNCHANGED) -> Peaks:
    """The peaks as the document has them."""
    zones, by_hand = context.input_zones, context.traces.set_by_hand
    statuses = np.where(by_hand, Status.SET_BY_HAND, status)
    return Peaks(
        zones, np.full(zones.shape[:2], -1, np.int64), statuses, np.zeros(len(zones), bool)
    )


def pick_peaks(context: Context, kept: Bools) -> Peaks:
    """Pick with the kept transitions. Labels share boundaries, as Skyline imports no others."""
    if not context.settings.across_runs:
        zones, apex, status = pick_each_run(context, np.flatnonzero(kept))
        redrawn, shifts = status == Status.FOUND, 0 * context.input_zones[:, :, 0]
    elif context.timing.is_apart:
        return input_peaks(context, Status.LABELS_APART)
    else:
        zones, apex, status, redrawn = _pick_across_runs(context, np.flatnonzero(kept))
        shifts = context.timing.shifts
    status[context.fixed], redrawn[context.fixed] = Status.SET_BY_HAND, False
    zones = np.where(redrawn[:, None, None], zones[:, None], context.input_zones)
    apex = np.where((status == Status.FOUND)[:, None], apex[:, None] + shifts, -1)
    return Peaks(zones, apex, status, redrawn)


def _pick_across_runs(context: Context, kept: Ints) -> tuple[Ints, Ints, Ints, Bools]:
    traces, compared = context.traces, compare_runs(context, kept)
    status, may_move = decide(context, compared)
    apex = np.where(status == Status.FOUND, compared.apex, -1)
    apex = np.where(status == Status.EXPECTED_TIME, compared.faint_apex, apex)
    if not ((apex >= 0) | may_move).any():
        return context.input_zones[:, 0], apex, status, may_move
    peaks, least = (apex, compared.expected), context.settings.min_points
    drawn = draw_boundaries(traces, context.timing, kept, context.guides, peaks, least)
    return drawn.zones, drawn.apex, status, np.where(apex >= 0, ~drawn.input_serves, may_move)


def find_anchors(context: Context) -> Anchors:
    """The peaks that are sure enough to calibrate on."""
    traces, signal = context.timing.in_step, context.timing.signal_in_step
    members = np.flatnonzero(context.pool.members)
    match = match_runs(context, members)
    is_sure = (match.apex >= 0) & (match.strength >= _CONFIDENT) & (not context.timing.is_apart)
    sure, shapes = np.flatnonzero(is_sure), outline(match.elution, match.apex)
    errors = np.zeros((len(sure), 0))
    mz: Floats = np.zeros(0)
    if traces.mass_errors_ppm is not None and len(sure):
        at = (sure, slice(None), slice(None), match.apex[sure])
        strong = (signal.height[at] > _ANCHOR_SNR * signal.noise[sure]) & context.pool.members
        errors = np.where(strong, traces.mass_errors_ppm[at], np.nan).reshape(len(sure), -1)
        mz = traces.product_mz.ravel()
    centre_min, fwhm_min = traces.time_at(shapes.centre), shapes.fwhm * traces.step_min
    return Anchors(
        traces.runs[sure], centre_min[sure], fwhm_min[sure], errors, mz, traces.predicted_min
    )
