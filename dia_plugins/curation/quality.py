"""How an analyst would rate each peak, and which flaws they would name.

Each flaw has a measure m that is 0 for a perfect peak, and halves the quality at a value h:

    quality = product of 1 / (1 + (m / h)^2)
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.forms import Forms, forms_of
from dia_plugins.chromatograms.outlines import STRONG_SNR
from dia_plugins.compiled import finite_median
from dia_plugins.curation.context import Context
from dia_plugins.tables import Flaw

HALVING_SNR = 5.0
_HALVING = {
    Flaw.WEAK: 1 / HALVING_SNR,  # noise over height
    Flaw.SHOULDER: 0.6,
    Flaw.TAILING: 2.0,  # asymmetry over 1
    Flaw.FRONTING: 1.5,
    Flaw.JAGGED: 1.5,
    Flaw.TRUNCATED: 0.25,
    Flaw.FEW_POINTS: 4.0,  # scans under _ENOUGH_SCANS
    Flaw.SHAPES_DIFFER: 0.1,
    Flaw.ION_RATIO: 0.3,
    Flaw.LABELS_DISAGREE: 0.3,
    Flaw.TIME_OFF: 5.0,  # SDs of the aligned times
}
_NAMED_BELOW = 0.7  # a flaw that leaves less of the quality is named
_ENOUGH_SCANS = 9
_SMALL_SHARE = 0.05  # a change in a smaller share counts less than in proportion
_SAME_SHAPE = 0.01  # smaller gaps between shapes are noise
_OUTSIDE_WINDOW = 10.0  # as so many SDs


class Quality(NamedTuple):
    """(run, label); NaN without a peak."""

    value: Floats
    flaws: Ints  # of Flaw
    snr: Floats
    lone_shape: Floats  # stands for the shape score where there is one transition


def rate_peaks(context: Context, zones: Ints, kept: Bools) -> Quality:
    traces, transitions = context.traces, np.flatnonzero(kept)
    forms = forms_of(traces, context.signal, zones, transitions)
    form, areas = forms.peaks, forms.areas
    qualifiers = context.pool.support & (traces.is_ms1 == traces.is_ms1[transitions[0]])
    if qualifiers.any():
        areas = forms_of(traces, context.signal, zones, np.flatnonzero(kept | qualifiers)).areas
    total = areas.sum(2, keepdims=True)
    shares = areas / np.where(total > 0, total, np.nan)
    shape_gap, ratio_gap = _against_standard(context, forms, shares)
    measures = {
        Flaw.WEAK: 1 / np.maximum(form["snr"], 1e-9),
        Flaw.SHOULDER: form["shoulder"],
        Flaw.TAILING: form["asymmetry"] - 1,
        Flaw.FRONTING: 1 / np.maximum(form["asymmetry"], 0.1) - 1,
        Flaw.JAGGED: form["jaggedness"],
        Flaw.TRUNCATED: form["truncation"],
        Flaw.FEW_POINTS: _ENOUGH_SCANS - form["scans"],
        Flaw.SHAPES_DIFFER: form["shape_gap"],
        Flaw.ION_RATIO: _ratio_gap(shares, _usual_shares(shares, form)),
        Flaw.LABELS_DISAGREE: np.hypot(shape_gap, ratio_gap),
        Flaw.TIME_OFF: _time_errors(context, forms),
    }
    factors = {
        flaw: 1 / (1 + (np.fmax(m, 0) / _HALVING[flaw]) ** 2) for flaw, m in measures.items()
    }
    flaws = sum(flaw.value * (factor < _NAMED_BELOW) for flaw, factor in factors.items())
    value = np.where(np.isnan(form["snr"]), np.nan, np.prod(list(factors.values()), 0))
    lone = np.nan_to_num(form["bell"]) ** 2 * (1 - shape_gap / 2)
    lone *= np.sqrt(factors[Flaw.WEAK] * factors[Flaw.TIME_OFF])
    return Quality(value, np.asarray(flaws), form["snr"], lone)


def _clearest(snr: Floats) -> Bools:
    return snr >= min(STRONG_SNR, np.fmax.reduce(snr, None) / 2)


def _usual_shares(shares: Floats, form: Records) -> Floats:
    """(transition,) over the half of all labels' clearest peaks that co-elute best."""
    clearest = _clearest(form["snr"])
    gap = np.fmax(form["shape_gap"], _SAME_SHAPE)
    purest = clearest & (gap <= finite_median(gap[clearest]))
    return np.array([finite_median(own) for own in shares[purest].T])


def _ratio_gap(shares: Floats, expected: Floats) -> Floats:
    """The largest relative change of a transition's share."""
    return (abs(shares - expected) / (np.maximum(shares, expected) + _SMALL_SHARE)).max(-1)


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
    return shape_gap * is_strong, _ratio_gap(shares, shares[runs, standard, None]) * is_strong


def _time_errors(context: Context, forms: Forms) -> Floats:
    """From the median of the label's clearest peaks, in the SDs that such peaks have."""
    traces, calibration, form = context.traces, context.calibration, forms.peaks
    time_min = traces.time_at(form["centre"])
    common_min = (
        calibration.alignment.to_common(traces.runs, np.nan_to_num(time_min)) + 0 * time_min
    )
    errors, spread_min = np.zeros(form.shape), calibration.spread_min(traces, context.fwhm_min)
    for label, own_min in enumerate(common_min.T):
        clearest = _clearest(form["snr"][:, label])
        apart_min = abs(own_min - finite_median(own_min[clearest]))
        errors[:, label] = apart_min / np.fmax(spread_min, finite_median(apart_min[clearest]))
    return np.where(traces.in_window(time_min), errors, _OUTSIDE_WINDOW)
