"""The AvG score of each peak, with its subscores and its quality."""

from typing import Any

import numpy as np

from dia_plugins.curation import tuning
from dia_plugins.curation.context import Context
from dia_plugins.curation.quality import rate_peaks
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled, inlined
from dia_plugins.data.tables import SUBSCORES, UNSEEN, UNSURE, Flaw, Status, blank, declare
from dia_plugins.peaks.observations import Observations, PeakSet, peak_set
from dia_plugins.peaks.shapes import forms_of
from dia_plugins.peaks.subscores import room_for, score_subset

_IS_UNSEEN = np.isin(list(Status), UNSEEN)  # by Status
_IS_SURE = ~np.isin(list(Status), UNSURE)
# NaN without a peak. A subscore is also NaN for a library or mass errors that were not given.
_SCORES = declare(**dict.fromkeys(SUBSCORES, float), score=float)


def assess(context: Context, boundary_indices: Ints, kept: Bools, rows: Records) -> None:
    """Fill in the scores and the quality of an analyte's rows of PEAK, whose status is known."""
    is_sure = (at := context.traces.has_chromatogram).copy()
    is_sure[at] = _IS_SURE[rows["status"]]
    quality = rate_peaks(context, boundary_indices, kept, is_sure)
    _fill(rows, score_peaks(context, boundary_indices, kept, quality)[at], quality[at])


@compiled
def _fill(rows: Records, scores: Records, quality: Records) -> None:
    for n, row in enumerate(rows):
        row["shape"], row.library, row.mass = scores[n]["shape"], scores[n].library, scores[n].mass
        row.profile, row.score, row.signal_to_noise = (
            scores[n].profile,
            scores[n].score,
            quality[n].snr,
        )
        if _IS_UNSEEN[row.status]:
            row.quality, row.flaws = tuning.UNSEEN_QUALITY * quality[n].value, Flaw.NOT_SEEN.value
        else:
            row.quality, row.flaws = quality[n].value, quality[n].flaws


def score_peaks(
    context: Context, boundary_indices: Ints, kept: Bools, quality: Records | None = None
) -> Records:
    """(run, label) the SUBSCORES and the `score`."""
    peaks = peak_set(boundary_indices, context.observed, kept.nonzero()[0])
    scores = blank(_SCORES, context.observed.size).reshape(context.observed.shape)
    if not len(peaks.runs):
        return scores
    is_ours, is_lone = context.settings.score_above_baseline, len(peaks.transitions) == 1
    _fill_subscores(context.observe(peaks), peaks, is_ours, scores)
    if is_ours and is_lone:
        quality = (
            rate_peaks(context, boundary_indices, kept, context.observed)
            if quality is None
            else quality
        )
        scores["shape"][peaks.runs, peaks.labels] = quality["lone_shape"][peaks.runs, peaks.labels]
    _fill_scores(scores.ravel())
    if is_ours:
        if quality is None:
            quality = forms_of(
                context.traces, context.signal, boundary_indices, peaks.transitions
            ).peaks
        squared = quality["snr"] ** 2
        scores["score"] *= squared / (squared + tuning.HALVING_SNR**2)
    return scores


@compiled
def _fill_subscores(seen: Observations, peaks: PeakSet, by_main: bool, scores: Records) -> None:
    """PSS, SLS, M and MPRA. With `by_main`, a faint transition's noise does not spoil the shape."""
    room, has_library = room_for(seen), seen.library.max() > 0
    parts, subset = room.parts, np.arange(len(seen.area))
    score_subset(seen, subset, room)
    for r, run in enumerate(peaks.runs):
        own = scores[run, peaks.labels[r]]
        own.library = min(parts.library[r], 1.0) if has_library else np.nan
        own.mass = np.nan if np.isnan(seen.error_ppm[0, r]) else min(parts.mass[r], 1.0)
        own.profile = min(parts.profile[r] * parts.trusted_profile[r], 1.0)
    main = _main(seen.area)
    if by_main and len(main) < len(subset):
        score_subset(seen, main, room)
    for r, run in enumerate(peaks.runs):
        scores[run, peaks.labels[r]]["shape"] = min(parts.mean_shape[r] * parts.rest_shape[r], 1.0)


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


@compiled
def _fill_scores(scores: Records) -> None:
    for own in scores:
        own.score = np.nan if np.isnan(own["shape"]) else _avg_score(own)


@inlined
def _avg_score(own: Any) -> float:
    """PSS^9.5 SLS^4.5 M^2.5 MPRA^0.5, without the parts that are unknown."""
    score = np.fmin(own["shape"], 1.0) ** 9.5 * np.fmin(own.library, 1.0) ** 4.5
    return score * np.fmin(own.mass, 1.0) ** 2.5 * np.fmin(own.profile, 1.0) ** 0.5
