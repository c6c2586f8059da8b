"""The features of one candidate peak that come from its own traces.

Each function fills in a group of them. One that the document cannot give stays NaN. All but those
of `_above_noise` and `_as_expected` are DIA-NN's (Demichev et al. 2020).
"""

from typing import Any, NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled, dot, inlined
from dia_plugins.peaks.elution import (
    best_fragment,
    correlation,
    inverse_spread,
    smooth,
    standardise,
)
from dia_plugins.peaks.tuning import TOP
from dia_plugins.scoring import tuning

Row = Any  # a record of FEATURE_ROW


class ScoredTransitions(NamedTuple):
    """As much of a precursor's assay as may be used."""

    fragments: Ints  # transitions, by falling library intensity
    library: Floats  # of those, the largest 1; zeros without a library
    is_b: Bools  # of those
    ms1: Ints  # transitions: the monoisotopic trace and the next two isotopes, as far as there are
    tolerance_ppm: float


class LabelTraces(NamedTuple):
    """The chromatograms of an analyte, and the label that is scored."""

    label: int
    intensities: Floats  # (run, label, transition, point)
    errors_ppm: Floats  # like those; empty if unknown
    bias_ppm: Floats  # (run, transition)
    height: Floats  # of its Signal
    noise: Floats  # of its Signal
    points: Ints  # (run,)
    half_windows: Ints  # (run,)


class _Peak(NamedTuple):
    """The scoring window of one candidate."""

    traces: Floats  # (fragment and then MS1 trace, point)
    errors: Floats  # like those, calibrated, as shares of the tolerance; empty if unknown
    heights: Floats  # (top fragment, point) smoothed, above the baseline
    noise: Floats  # (top fragment,)
    apex: int  # in the window
    half_window: int
    profile: Floats  # (point,) the best fragment, smoothed
    shape: Floats  # (point,) that, standardised
    bell: Floats  # (point,) a Gaussian of the usual width at the apex


@compiled
def describe_peaks(
    source: LabelTraces, assay: ScoredTransitions, runs: Ints, apexes: Ints, rows: Records
) -> None:
    """Fill `rows` with the features of the candidates at these runs and apex points."""
    transitions = np.concatenate((assay.fragments, assay.ms1))
    work = np.empty((3, max(2 * source.half_windows.max() + 1, TOP)))
    for n in range(len(rows)):
        peak = _cut_window(source, assay, transitions, runs[n], apexes[n])
        best, _ = best_fragment(peak.traces[: len(peak.noise)], 0, len(peak.bell), work)
        smooth(peak.traces[best], peak.profile)
        standardise(peak.profile, peak.shape)
        _fragments(rows[n], peak, assay.is_b)
        _coelution(rows[n], peak, work[0][: len(peak.shape)])
        _ms1(rows[n], peak, len(assay.fragments))
        _shape(rows[n], peak)
        if assay.library[0] > 0:
            _library(rows[n], peak, assay.library)
        _above_noise(rows[n], peak, assay.library, work)
        _as_expected(rows[n], peak, assay.library, work)


@compiled
def _cut_window(
    source: LabelTraces, assay: ScoredTransitions, transitions: Ints, run: int, apex: int
) -> _Peak:
    """All but the profile and the shape, for which it leaves room."""
    label, half_window = source.label, source.half_windows[run]
    start, stop = max(apex - half_window, 0), min(apex + half_window + 1, source.points[run])
    top, points, per_tolerance = (
        min(len(assay.fragments), TOP),
        stop - start,
        1 / assay.tolerance_ppm,
    )
    traces, heights = np.empty((len(transitions), points)), np.empty((top, points))
    errors = np.empty((len(transitions) if len(source.errors_ppm) else 0, points))
    noise, profile, shape, bell = (
        np.empty(top),
        np.empty(points),
        np.empty(points),
        np.empty(points),
    )
    for i, j in enumerate(transitions):
        for t in range(points):
            traces[i, t] = source.intensities[run, label, j, start + t]
        if len(errors):
            bias_ppm = source.bias_ppm[run, j]
            for t in range(points):
                error_ppm = source.errors_ppm[run, label, j, start + t] - bias_ppm
                errors[i, t] = abs(error_ppm) * per_tolerance
        if i < top:
            noise[i] = source.noise[run, label, j]
            for t in range(points):
                heights[i, t] = source.height[run, label, j, start + t]
    for t in range(points):
        bell[t] = np.exp(-0.5 * ((start + t - apex) / max(half_window / 5.2, 0.8)) ** 2)
    return _Peak(traces, errors, heights, noise, apex - start, half_window, profile, shape, bell)


@inlined
def _fragments(row: Row, peak: _Peak, is_b: Bools) -> None:
    """Each fragment's correlation with the profile, and what is weighted by it."""
    top, total = len(peak.noise), max(peak.traces[: len(peak.noise)].sum(), 1e-30)
    coelution = signal = further = first_b = second_b = third_b = 0.0
    for j in range(len(is_b)):
        r = correlation(peak.traces[j], peak.shape)
        if j < len(row.correlations):
            row.correlations[j] = r
        b = r * is_b[j]
        third_b, second_b = max(third_b, min(second_b, b)), max(second_b, min(first_b, b))
        first_b = max(first_b, b)
        if j >= top:
            further += r
            continue
        area = peak.traces[j].sum()
        coelution, signal, row.shares[j] = coelution + r, signal + max(r, 0.0) * area, area / total
        if len(peak.errors):
            row.mass_errors[j] = r * peak.errors[j, peak.apex] * (peak.traces[j, peak.apex] > 0)
    row.coelution, row.signal = coelution, np.log1p(signal)
    row.b_series = first_b + second_b + third_b
    if len(is_b) > top:
        row.further_sum, row.further_mean = further, further / (len(is_b) - top)


@inlined
def _coelution(row: Row, peak: _Peak, lowered: Floats) -> None:
    """The top fragments' summed correlation without spikes, and at tighter mass tolerances."""
    top, summed = len(peak.noise), 0.0
    for j in range(top):
        trace = peak.traces[j]
        for t in range(len(trace) - 2):
            lowered[t + 1] = min(trace[t], trace[t + 1], trace[t + 2])
        lowered[0], lowered[-1] = min(trace[0], trace[1]), min(trace[-2], trace[-1])
        summed += correlation(lowered, peak.shape)
    row.coelution_spike_proof = summed
    row.coelution_tight = _correlation_within(peak, 0, top, tuning.TIGHT)
    row.coelution_tighter = _correlation_within(peak, 0, top, tuning.TIGHTER)


@inlined
def _ms1(row: Row, peak: _Peak, first: int) -> None:
    """The correlations of the monoisotopic trace, which is row `first`, and of the isotopes."""
    isotopes, stop = first + 1, len(peak.traces)
    if stop > first:
        row.ms1_coelution = correlation(peak.traces[first], peak.shape)
        row.ms1_tight = _correlation_within(peak, first, isotopes, tuning.TIGHT)
        row.ms1_tighter = _correlation_within(peak, first, isotopes, tuning.TIGHTER)
    if stop > isotopes:
        row.ms1_isotopes = 0
        for j in range(isotopes, stop):
            row.ms1_isotopes += correlation(peak.traces[j], peak.shape)
        row.ms1_isotopes_tight = _correlation_within(peak, isotopes, stop, tuning.TIGHT)
        row.ms1_isotopes_tighter = _correlation_within(peak, isotopes, stop, tuning.TIGHTER)


@inlined
def _correlation_within(peak: _Peak, first: int, stop: int, limit: float) -> float:
    """Summed over some traces, without the points whose mass error is over the limit."""
    if not len(peak.errors) or np.isnan(peak.errors[first, 0]):
        return np.nan
    summed = 0.0
    for j in range(first, stop):
        total = squares = product = 0.0
        for t in range(len(peak.shape)):
            value = peak.traces[j, t] * (peak.errors[j, t] <= limit)
            total, squares = total + value, squares + value * value
            product += value * peak.shape[t]
        summed += product * inverse_spread(total, squares, len(peak.shape))
    return summed


@inlined
def _shape(row: Row, peak: _Peak) -> None:
    """The profile's shares in five stretches; the middle one is centred on the apex."""
    half, total, start = peak.half_window // 4, max(peak.profile.sum(), 1e-30), 0
    for stretch in range(5):
        stop = peak.apex + half + 1 + (stretch - 2) * (2 * half + 1)
        stop = max(stop, 0) if stretch < 4 else len(peak.profile)
        row.shapes[stretch], start = peak.profile[start:stop].sum() / total, stop


@inlined
def _library(row: Row, peak: _Peak, library: Floats) -> None:
    """Each point's cosine with the library, averaged with the squared profile as its weight."""
    top, plain, cubed, weights, library_squares = len(peak.noise), 0.0, 0.0, 1e-300, 0.0
    for j in range(top):
        library_squares += library[j] ** 2
    for t in range(len(peak.profile)):
        product, squares = 0.0, 1e-300
        for j in range(top):
            product += peak.traces[j, t] * library[j]
            squares += peak.traces[j, t] ** 2
        match, weight = product / np.sqrt(squares * library_squares), peak.profile[t] ** 2
        plain, cubed, weights = plain + weight * match, cubed + weight * match**3, weights + weight
    weights = max(weights, 1e-30)
    row.library_match, row.library_match_cubed = plain / weights, cubed / weights


@inlined
def _above_noise(row: Row, peak: _Peak, library: Floats, work: Floats) -> None:
    """The top fragments above their own baselines, which the published scores ignore."""
    top, bell, bell_shape = len(peak.noise), peak.bell, work[0]
    standardise(bell, bell_shape)
    snrs = likeness = weighted = coeluting = error = gaps = gap_squares = 0.0
    roots = heights = expected = 0.0
    lowest, bell_area, bell_energy = np.inf, bell.sum(), dot(bell, bell)
    for j in range(top):
        height, r = (
            dot(peak.heights[j], bell) / bell_energy,
            correlation(peak.traces[j], bell_shape),
        )
        snr = np.log(1 + height / peak.noise[j])
        snrs, lowest, coeluting = snrs + snr, min(lowest, snr), coeluting + snr * max(r, 0.0) ** 2
        likeness, weighted = likeness + r, weighted + r * (library[j] + tuning.LIBRARY_FLOOR)
        gap = np.log((height + peak.noise[j] / 2) / (library[j] + tuning.LIBRARY_FLOOR))
        gaps, gap_squares = gaps + gap, gap_squares + gap * gap
        roots += np.sqrt(height * library[j])
        heights, expected = heights + height, expected + library[j]
        if len(peak.errors):
            error += snr * min(dot(peak.errors[j], bell) / bell_area, 2.0)
    row.mean_log_snr, row.least_log_snr, row.coeluting_snr = snrs / top, lowest, coeluting / top
    row.peak_likeness = likeness / top
    row.weighted_likeness = weighted / (expected + top * tuning.LIBRARY_FLOOR)
    if library[0] > 0:
        row.library_above_baseline = roots / np.sqrt(heights * expected) if roots else 0.0
        row.library_log_scatter = np.sqrt(max(gap_squares / top - (gaps / top) ** 2, 0.0))
    if len(peak.errors) and not np.isnan(peak.errors[0, 0]):
        row.mean_mass_error = error / max(snrs, 1e-9 * top)


@inlined
def _as_expected(row: Row, peak: _Peak, library: Floats, work: Floats) -> None:
    """A bell on a flat baseline, fitted to each top fragment and weighted by the library.

    A faint peptide shows only in its strongest fragments, and the rest must not count against it.
    """
    top, points, bell_area = len(peak.noise), len(peak.bell), peak.bell.sum()
    energy = max(dot(peak.bell, peak.bell) - bell_area**2 / points, 1e-18)
    height, variance, expected = work[0], work[1], work[2]
    amount = precision = 0.0
    for j in range(top):
        trace, area = peak.traces[j], peak.traces[j].sum()
        height[j] = (dot(trace, peak.bell) - area * bell_area / points) / energy
        residual = max(dot(trace, trace) - area**2 / points - height[j] ** 2 * energy, 0.0)
        variance[j] = (residual / points + peak.noise[j] ** 2) / (2 * energy)
        expected[j] = library[j] + tuning.LIBRARY_FLOOR if library[0] > 0 else 1.0
        amount += expected[j] * height[j] / variance[j]
        precision += expected[j] ** 2 / variance[j]
    amount, weakest, misfit = amount / precision, np.inf, 0.0
    for j in range(top):
        weakest = min(weakest, (height[j] + np.sqrt(variance[j])) / expected[j])
        fitted = amount * expected[j]
        misfit += (height[j] - fitted) ** 2 / (variance[j] + (tuning.LIBRARY_CV * fitted) ** 2)
    row.matched_filter = np.arcsinh(amount * np.sqrt(precision))
    row.weakest_link, row.misfit = np.arcsinh(weakest * np.sqrt(precision)), np.log1p(misfit / top)
