"""How an analyst would rate each peak, and which flaws they would name.

Each flaw has a measure m that is 0 for a perfect peak, and halves the quality at a value h:

    quality = product of 1 / (1 + (m / h)^2)
"""

from typing import Any

import numpy as np

from dia_plugins.calibration.alignment import Clock, common_time_at, in_window
from dia_plugins.curation import tuning
from dia_plugins.curation.context import Context
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled, inlined, median_of_finite
from dia_plugins.data.tables import Flaw, blank, declare
from dia_plugins.peaks.shapes import Forms, forms_of
from dia_plugins.peaks.tuning import STRONG_SNR

# One row for each (run, label); NaN without a peak
QUALITY = declare(
    value=float,
    flaws=np.int64,  # of Flaw
    snr=float,
    lone_shape=float,  # stands for the shape score where there is one transition
)


def rate_peaks(context: Context, boundary_indices: Ints, kept: Bools, is_sure: Bools) -> Records:
    """(run, label) of QUALITY. Only the peaks that are surely the analyte's show its time."""
    traces, transitions = context.traces, kept.nonzero()[0]
    forms = forms_of(traces, context.signal, boundary_indices, transitions)
    form, areas = forms.peaks, forms.areas
    qualifiers = context.pool.support & (traces.is_ms1 == traces.is_ms1[transitions[0]])
    if np.count_nonzero(qualifiers):
        areas = forms_of(
            traces, context.signal, boundary_indices, np.flatnonzero(kept | qualifiers)
        ).areas
    shares, quality = _shares(areas), blank(QUALITY, form.size).reshape(form.shape)
    against_standard = _against_standard(context, forms, shares)
    _rate(form, shares, against_standard, _time_errors(form, context.clock, is_sure), quality)
    return quality


@compiled
def _rate(
    forms: Records,
    shares: Floats,
    against_standard: tuple[Floats, Floats],
    time_errors: Floats,
    quality: Records,
) -> None:
    usual_shares = _usual_shares(shares, forms)
    for run in range(len(forms)):
        for label, form in enumerate(forms[run]):
            own, shape_gap = quality[run, label], against_standard[0][run, label]
            if np.isnan(form.snr):
                continue
            own.value, own.snr = 1, form.snr
            weak = _lower(own, Flaw.WEAK.value, 1 / max(form.snr, 1e-9), 1 / tuning.HALVING_SNR)
            _lower(own, Flaw.SHOULDER.value, form.shoulder, 0.6)
            _lower(own, Flaw.TAILING.value, form.asymmetry - 1, 2.0)
            _lower(own, Flaw.FRONTING.value, 1 / np.maximum(form.asymmetry, 0.1) - 1, 1.5)
            _lower(own, Flaw.JAGGED.value, form.jaggedness, 1.5)
            _lower(own, Flaw.TRUNCATED.value, form.truncation, 0.25)
            _lower(own, Flaw.FEW_POINTS.value, tuning.ENOUGH_SCANS - form.scans, 4.0)
            _lower(own, Flaw.SHAPES_DIFFER.value, form.shape_gap, 0.1)
            _lower(own, Flaw.ION_RATIO.value, _ratio_gap(shares[run, label], usual_shares), 0.3)
            of_labels = np.hypot(shape_gap, against_standard[1][run, label])
            _lower(own, Flaw.LABELS_DISAGREE.value, of_labels, 0.3)
            on_time = _lower(own, Flaw.TIME_OFF.value, time_errors[run, label], 5.0)
            bell = form.bell if form.snr > 0 else 0.0
            own.lone_shape = bell**2 * (1 - shape_gap / 2) * np.sqrt(weak * on_time)


@compiled
def _lower(quality: Any, flaw: int, measure: float, halving: float) -> float:
    """Returns the factor. A measure that is unknown lowers nothing."""
    factor = 1 / (1 + (measure / halving) ** 2) if measure > 0 else 1.0
    quality.value *= factor
    quality.flaws |= flaw if factor < tuning.NAMED_BELOW else 0
    return factor


@compiled
def _shares(areas: Floats) -> Floats:
    """(run, label, transition) NaN where there is no area."""
    shares = np.empty(areas.shape)
    for run in range(len(areas)):
        for label, own in enumerate(areas[run]):
            total = own.sum()
            for j in range(len(own)):
                shares[run, label, j] = own[j] / total
    return shares


@inlined
def _clear_snr(forms: Records) -> float:
    """The least of the clearest peaks."""
    least = 0.0
    for form in forms:
        if form.snr / 2 > least:
            least = min(form.snr / 2, STRONG_SNR)
    return least


@compiled
def _usual_shares(shares: Floats, forms: Records) -> Floats:
    """(transition,) over the half of all labels' clearest peaks that co-elute best."""
    peaks, by_peak = forms.ravel(), shares.reshape(forms.size, shares.shape[2])
    gap, clear_snr = np.empty(len(peaks)), _clear_snr(peaks)
    for n, form in enumerate(peaks):
        gap[n] = np.fmax(form.shape_gap, tuning.SAME_SHAPE) if form.snr >= clear_snr else np.nan
    usual, own = np.empty(shares.shape[2]), gap.copy()
    pure_gap = median_of_finite(own)
    for j in range(len(usual)):
        for n in range(len(peaks)):
            own[n] = by_peak[n, j] if gap[n] <= pure_gap else np.nan
        usual[j] = median_of_finite(own)
    return usual


@compiled
def _ratio_gap(shares: Floats, expected: Floats) -> float:
    """The largest relative change of a transition's share; NaN if either has none."""
    gap = 0.0
    for j, share in enumerate(shares):
        gap = np.maximum(
            gap, abs(share - expected[j]) / (max(share, expected[j]) + tuning.SMALL_SHARE)
        )
    return gap


def _against_standard(context: Context, forms: Forms, shares: Floats) -> tuple[Floats, Floats]:
    """How each label differs from the run's clearest strong standard, in shape and in ratios."""
    snr, is_heavy = forms.peaks["snr"], context.traces.is_heavy
    if len(is_heavy) == 1 or context.timing.is_apart:
        return np.zeros(snr.shape), np.zeros(snr.shape)
    runs, of_standards = np.arange(len(snr)), np.nan_to_num(snr) * is_heavy
    standard, is_strong = of_standards.argmax(1), of_standards.max(1, keepdims=True) >= STRONG_SNR
    at = np.arange(forms.totals.shape[2]) + context.timing.shifts[..., None]
    totals = np.take_along_axis(forms.totals, at % forms.totals.shape[2], 2)
    totals /= np.maximum(np.linalg.norm(totals, axis=2, keepdims=True), 1e-30)
    shape_gap = 1 - (totals * totals[runs, standard, None]).sum(2) ** 2
    return shape_gap * is_strong, _ratio_gaps(shares, standard) * is_strong


@compiled
def _ratio_gaps(shares: Floats, standard: Ints) -> Floats:
    gaps = np.empty(shares.shape[:2])
    for run in range(len(shares)):
        for label, own in enumerate(shares[run]):
            gaps[run, label] = _ratio_gap(own, shares[run, standard[run]])
    return gaps


@compiled
def _time_errors(forms: Records, clock: Clock, is_sure: Bools) -> Floats:
    """From the median of the label's clearest peaks, in the SDs that such peaks have."""
    runs, labels = forms.shape
    errors, times_min, clear_min = np.empty(forms.shape), np.empty(runs), np.empty(runs)
    is_clear = np.empty(runs, np.bool_)
    for label in range(labels):
        peaks = forms[:, label]
        clear_snr = _clear_snr(peaks)
        for run, form in enumerate(peaks):
            times_min[run] = common_time_at(clock, run, form.centre)
            is_clear[run] = form.snr >= clear_snr and is_sure[run, label]
            clear_min[run] = times_min[run] if is_clear[run] else np.nan
        usual_min = median_of_finite(clear_min)
        for run in range(runs):
            clear_min[run] = abs(times_min[run] - usual_min) if is_clear[run] else np.nan
        scatter_min = median_of_finite(clear_min)
        for run, form in enumerate(peaks):
            error = abs(times_min[run] - usual_min) / np.fmax(clock.spread_min[run], scatter_min)
            errors[run, label] = (
                error if in_window(clock, run, form.centre) else tuning.OUTSIDE_WINDOW_SDS
            )
    return errors
