"""The AvG score of each peak, with its subscores and its quality."""

from typing import Any

import numpy as np

from dia_plugins.curation import tuning
from dia_plugins.curation.context import Context, observations_of
from dia_plugins.curation.quality import rate_peaks
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled, inlined, where
from dia_plugins.peaks.observations import Observations, peak_set
from dia_plugins.peaks.subscores import room_for, score_subset


@compiled
def assess(context: Context, boundary_indices: Ints, kept: Bools, rows: Records) -> None:
    """Fill in the scores and the quality of an analyte's rows of PEAK, whose status is known.

    They are NaN without a peak. A subscore is also NaN for a library or mass errors that were not
    given.
    """
    for row in rows:
        row["shape"] = row.library = row.mass = row.profile = row.score = np.nan
    lone_shape = rate_peaks(context, boundary_indices, kept, rows)
    peaks = peak_set(boundary_indices, context.observed, where(kept))
    if not len(peaks.runs):
        return
    is_ours, places = context.settings.score_above_baseline, np.empty(len(peaks.runs), np.int64)
    for r, run in enumerate(peaks.runs):
        places[r] = context.traces.rows[run, peaks.labels[r]]
    _fill_subscores(observations_of(context, peaks), is_ours, rows, places)
    for place in places:
        row = rows[place]
        if is_ours and len(peaks.transitions) == 1:
            row["shape"] = lone_shape[place]
        row.score = np.nan if np.isnan(row["shape"]) else _avg_score(row)
        if is_ours:
            row.score *= row.signal_to_noise**2 / (row.signal_to_noise**2 + tuning.HALVING_SNR**2)


@compiled
def _fill_subscores(seen: Observations, by_main: bool, rows: Records, places: Ints) -> None:
    """PSS, SLS, M and MPRA. With `by_main`, a faint transition's noise does not spoil the shape."""
    room, has_library = room_for(seen), seen.library.max() > 0
    parts, subset = room.parts, np.arange(len(seen.area))
    score_subset(seen, subset, room)
    for r, place in enumerate(places):
        own = rows[place]
        own.library = min(parts.library[r], 1.0) if has_library else np.nan
        own.mass = np.nan if np.isnan(seen.error_ppm[0, r]) else min(parts.mass[r], 1.0)
        own.profile = min(parts.profile[r] * parts.trusted_profile[r], 1.0)
    main = _main(seen.area)
    if by_main and len(main) < len(subset):
        score_subset(seen, main, room)
    for r, place in enumerate(places):
        rows[place]["shape"] = min(parts.mean_shape[r] * parts.rest_shape[r], 1.0)


@compiled
def _main(area: Floats) -> Ints:
    """The largest transitions, which make the quantity."""
    totals, main, count = np.empty(len(area)), np.empty(len(area), np.int64), 0
    for j in range(len(area)):
        totals[j] = area[j].sum()
    enough = tuning.MAIN_SHARE * totals.sum()
    for j, own in enumerate(totals):
        larger, their_total = 0, 0.0
        for other in totals:
            if other > own:
                larger, their_total = larger + 1, their_total + other
        main[count] = j
        count += bool(larger < tuning.MIN_MAIN or their_total < enough)
    return main[:count]


@inlined
def _avg_score(own: Any) -> float:
    """PSS^9.5 SLS^4.5 M^2.5 MPRA^0.5, without the parts that are unknown."""
    score = np.fmin(own["shape"], 1.0) ** 9.5 * np.fmin(own.library, 1.0) ** 4.5
    return score * np.fmin(own.mass, 1.0) ** 2.5 * np.fmin(own.profile, 1.0) ** 0.5
