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
from dia_plugins.data.compiled import compiled, cosine, inlined, median_of_finite, where
from dia_plugins.data.tables import IS_SURE, UNSEEN, Flaw, Status
from dia_plugins.peaks.labels import Timing
from dia_plugins.peaks.shapes import Forms, forms_of
from dia_plugins.peaks.tuning import STRONG_SNR

_IS_UNSEEN = np.isin(list(Status), UNSEEN)  # by Status


@compiled
def rate_peaks(context: Context, boundary_indices: Ints, kept: Bools, rows: Records) -> Floats:
    """Fill in the quality, flaws and signal-to-noise of an analyte's rows of PEAK.

    Returns for each what stands for the shape score where there is one transition.
    """
    traces, signal = context.traces, context.timing.signal
    forms = forms_of(traces, signal, boundary_indices, where(kept))
    areas, counted = forms.areas, _with_qualifiers(traces.ions, kept, context.pool.support)
    if counted.sum() > kept.sum():
        areas = forms_of(traces, signal, boundary_indices, where(counted)).areas
    shares, lone_shape = _shares(areas), np.full(len(rows), np.nan)
    usual_shares = _usual_shares(shares, forms.peaks)
    shape_gaps, ratio_gaps = _against_standard(context.timing, traces.is_heavy, forms, shares)
    time_errors = _time_errors(forms.peaks, context.clock, traces.rows, rows)
    for (run, label), place in np.ndenumerate(traces.rows):
        at: tuple[int, int] = run, label
        if place < 0:
            continue
        own, form = rows[place], forms.peaks[at]
        own.quality, own.flaws, own.signal_to_noise = np.nan, 0, form.snr
        if not np.isnan(form.snr):
            weak = _rate_form(own, form)
            _lower(own, Flaw.ION_RATIO.value, _ratio_gap(shares[at], usual_shares), 0.3)
            _lower(own, Flaw.LABELS_DISAGREE.value, np.hypot(shape_gaps[at], ratio_gaps[at]), 0.3)
            on_time = _lower(own, Flaw.TIME_OFF.value, time_errors[at], 5.0)
            bell = form.bell if form.snr > 0 else 0.0
            lone_shape[place] = bell**2 * (1 - shape_gaps[at] / 2) * np.sqrt(weak * on_time)
        if _IS_UNSEEN[own.status]:
            own.quality, own.flaws = tuning.UNSEEN_QUALITY * own.quality, Flaw.NOT_SEEN.value
    return lone_shape


@compiled
def _with_qualifiers(ions: Records, kept: Bools, support: Bools) -> Bools:
    """Those are the supporting transitions of the kept ones' MS level."""
    counted, is_ms1 = kept.copy(), ions[where(kept)[0]].is_ms1
    for j, ion in enumerate(ions):
        counted[j] |= support[j] and ion.is_ms1 == is_ms1
    return counted


@compiled
def _rate_form(peak: Any, form: Any) -> float:
    """Start its quality with the flaws that it shows by itself. Returns the factor for weakness."""
    peak.quality = 1
    weak = _lower(peak, Flaw.WEAK.value, 1 / max(form.snr, 1e-9), 1 / tuning.HALVING_SNR)
    _lower(peak, Flaw.SHOULDER.value, form.shoulder, 0.6)
    _lower(peak, Flaw.TAILING.value, form.asymmetry - 1, 2.0)
    _lower(peak, Flaw.FRONTING.value, 1 / np.maximum(form.asymmetry, 0.1) - 1, 1.5)
    _lower(peak, Flaw.JAGGED.value, form.jaggedness, 1.5)
    _lower(peak, Flaw.TRUNCATED.value, form.truncation, 0.25)
    _lower(peak, Flaw.FEW_POINTS.value, tuning.ENOUGH_SCANS - form.scans, 4.0)
    _lower(peak, Flaw.SHAPES_DIFFER.value, form.shape_gap, 0.1)
    return weak


@compiled
def _lower(peak: Any, flaw: int, measure: float, halving: float) -> float:
    """Returns the factor. A measure that is unknown lowers nothing."""
    factor = 1 / (1 + (measure / halving) ** 2) if measure > 0 else 1.0
    peak.quality *= factor
    peak.flaws |= flaw if factor < tuning.NAMED_BELOW else 0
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


@compiled
def _against_standard(
    timing: Timing, is_heavy: Bools, forms: Forms, shares: Floats
) -> tuple[Floats, Floats]:
    """How each label differs from the run's clearest strong standard, in shape and in ratios."""
    shape_gaps, ratio_gaps = np.zeros(forms.peaks.shape), np.zeros(forms.peaks.shape)
    points = forms.totals.shape[2]
    in_step = np.empty(points)
    for run in range(0 if len(is_heavy) == 1 or timing.is_apart else len(shares)):
        standard, standard_snr = 0, 0.0
        for label, form in enumerate(forms.peaks[run]):
            if is_heavy[label] and form.snr > standard_snr:
                standard, standard_snr = label, form.snr
        for label in range(len(is_heavy) if standard_snr >= STRONG_SNR else 0):
            shift = timing.shifts[run, label] - timing.shifts[run, standard]
            for t in range(points):
                in_step[t] = forms.totals[run, label, (t + shift) % points]
            shape_gaps[run, label] = 1 - cosine(in_step, forms.totals[run, standard]) ** 2
            ratio_gaps[run, label] = _ratio_gap(shares[run, label], shares[run, standard])
    return shape_gaps, ratio_gaps


@compiled
def _time_errors(forms: Records, clock: Clock, places: Ints, rows: Records) -> Floats:
    """From the median of the label's clearest sure peaks, in the SDs that such peaks have."""
    runs, labels = forms.shape
    errors, times_min, clear_min = np.empty(forms.shape), np.empty(runs), np.empty(runs)
    is_clear = np.empty(runs, np.bool_)
    for label in range(labels):
        peaks = forms[:, label]
        clear_snr = _clear_snr(peaks)
        for run, form in enumerate(peaks):
            times_min[run] = common_time_at(clock, run, form.centre)
            is_clear[run] = form.snr >= clear_snr and IS_SURE[rows[places[run, label]].status]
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
