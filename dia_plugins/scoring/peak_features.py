"""The scores of one candidate peak that come from its own traces.

Each group is a function that returns the values for the names above it. NaN means that the
document cannot give the score. All but the last two groups are DIA-NN's (Demichev et al. 2020).
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.chromatograms.elution import TOP, best_fragment, correlations, smoothed, window
from dia_plugins.chromatograms.signal import Signal
from dia_plugins.compiled import compiled, cosine

_TIGHT = 0.45, 0.2  # of the mass tolerance


class ScoredTransitions(NamedTuple):
    fragments: Ints  # transitions, by falling library intensity
    library: Floats  # of those, the largest 1; zeros without a library
    is_b: Bools  # of those
    ms1: Ints  # transitions: the monoisotopic trace and the next two isotopes, as far as there are
    tolerance_ppm: float


class _Peak(NamedTuple):
    """One label's traces in the scoring window."""

    traces: Floats  # (fragment, point)
    errors: Floats  # like those, calibrated, as shares of the tolerance; NaN if unknown
    apex: int  # in the window
    reach: int
    profile: Floats  # the best fragment, smoothed
    correlation: Floats  # (fragment,) with that


def _numbered(name: str, first: int, last: int) -> tuple[str, ...]:
    return tuple(f"{name}_{n}" for n in range(first, last + 1))


_COELUTION = "coelution", "coelution_spike_proof", "coelution_tight", "coelution_tighter"


@compiled
def _coelution(peak: _Peak) -> Floats:
    top = peak.traces[:TOP]
    lowered = np.empty(top.shape)
    for j in range(len(top)):
        for t in range(top.shape[1]):
            lowered[j, t] = min(
                top[j, max(t - 1, 0)], top[j, t], top[j, min(t + 1, top.shape[1] - 1)]
            )
    return np.array(
        [
            peak.correlation[:TOP].sum(),
            correlations(lowered, peak.profile).sum(),
            _tight(top, peak.errors[:TOP], peak.profile, _TIGHT[0]),
            _tight(top, peak.errors[:TOP], peak.profile, _TIGHT[1]),
        ]
    )


@compiled
def _tight(traces: Floats, errors: Floats, profile: Floats, limit: float) -> float:
    """The sum of correlations without the points whose mass error is over the limit."""
    if len(traces) == 0 or np.isnan(errors[0, 0]):
        return np.nan
    within = np.empty(traces.shape)
    for j in range(len(traces)):
        for t in range(traces.shape[1]):
            within[j, t] = traces[j, t] if errors[j, t] <= limit else 0.0
    return correlations(within, profile).sum()


_FRAGMENTS = *_numbered("correlation", 1, 12), "further_sum", "further_mean", "b_series"


@compiled
def _fragments(peak: _Peak, is_b: Bools) -> Floats:
    values, further = np.full(15, np.nan), peak.correlation[TOP:]
    first = second = third = 0.0
    for j in range(len(peak.correlation)):
        if j < 12:
            values[j] = peak.correlation[j]
        r = peak.correlation[j] * is_b[j]
        first, second, third = max(first, r), max(second, min(first, r)), max(third, min(second, r))
    if len(further):
        values[12], values[13] = further.sum(), further.mean()
    values[14] = first + second + third
    return values


_LIBRARY = "library_match", "library_match_cubed"


@compiled
def _library(peak: _Peak, library: Floats) -> Floats:
    if library[0] == 0:
        return np.full(2, np.nan)
    plain = cubed = weights = 0.0
    for t in range(len(peak.profile)):
        match, weight = cosine(peak.traces[:TOP, t], library[:TOP]), peak.profile[t] ** 2
        plain, cubed, weights = plain + weight * match, cubed + weight * match**3, weights + weight
    return np.array([plain / max(weights, 1e-30), cubed / max(weights, 1e-30)])


_SIGNAL = "signal", *_numbered("share", 1, 6), *_numbered("mass_error", 1, 6)


@compiled
def _signal(peak: _Peak) -> Floats:
    signal, shares, errors = 0.0, np.full(TOP, np.nan), np.full(TOP, np.nan)
    total = max(peak.traces[:TOP].sum(), 1e-30)
    for j in range(min(len(peak.traces), TOP)):
        area = peak.traces[j].sum()
        signal, shares[j] = signal + max(peak.correlation[j], 0.0) * area, area / total
        errors[j] = (
            peak.correlation[j] * peak.errors[j, peak.apex] * (peak.traces[j, peak.apex] > 0)
        )
    return np.concatenate((np.array([np.log1p(signal)]), shares, errors))


_SHAPE = _numbered("shape", 1, 5)


@compiled
def _shape(peak: _Peak) -> Floats:
    shares, half, total = np.zeros(5), peak.reach // 4, max(peak.profile.sum(), 1e-30)
    for t in range(len(peak.profile)):
        offset = (t - peak.apex + half) // (2 * half + 1)
        shares[min(max(offset, -2), 2) + 2] += peak.profile[t] / total
    return shares


_MS1 = (
    *("ms1_coelution", "ms1_tight", "ms1_tighter"),
    *("ms1_isotopes", "ms1_isotopes_tight", "ms1_isotopes_tighter"),
)


@compiled
def _ms1(traces: Floats, errors: Floats, profile: Floats) -> Floats:
    """The three scores of the monoisotopic trace, or of the isotopes."""
    if len(traces) == 0:
        return np.full(3, np.nan)
    tight, tighter = (
        _tight(traces, errors, profile, _TIGHT[0]),
        _tight(traces, errors, profile, _TIGHT[1]),
    )
    return np.array([correlations(traces, profile).sum(), tight, tighter])


_RIVALRY = "lead_over_rivals", "share_of_evidence"


@compiled
def _rivalry(peak: _Peak, rivals: Floats) -> Floats:
    coelution = peak.correlation[:TOP].sum()
    return np.array([coelution - rivals[0], np.log(max(coelution, 1.0) / (1 + rivals[1]))])


_ABOVE_NOISE = (
    *("mean_log_snr", "least_log_snr", "coeluting_snr", "peak_likeness"),
    *("library_above_baseline", "library_log_scatter", "mean_mass_error"),
)


@compiled
def _above_noise(peak: _Peak, heights: Floats, noise: Floats, library: Floats) -> Floats:
    """Ours: the top fragments above their own baselines, which the published scores ignore."""
    top, bell = len(heights), _bell(peak)
    likeness, snr, root, gap = (
        correlations(peak.traces[:top], bell),
        np.zeros(top),
        np.zeros(top),
        np.zeros(top),
    )
    coeluting = error = 0.0
    for j in range(top):
        height = (heights[j] * bell).sum() / (bell * bell).sum()
        snr[j], root[j] = np.log1p(height / noise[j]), np.sqrt(height)
        gap[j] = np.log((height + noise[j] / 2) / (library[j] + 0.02))
        coeluting += snr[j] * max(likeness[j], 0.0) ** 2 / top
        error += snr[j] * min((peak.errors[j] * bell).sum() / bell.sum(), 2.0) / top
    known = 1.0 if library[0] > 0 else np.nan
    return np.array(
        [
            snr.mean(),
            snr.min(),
            coeluting,
            likeness.mean(),
            known * cosine(root, np.sqrt(library[:top])),
            known * gap.std(),
            error / max(snr.mean(), 1e-9) + 0 * peak.errors[0, 0],
        ]
    )


_AS_EXPECTED = "weighted_likeness", "matched_filter", "weakest_link", "misfit"


@compiled
def _as_expected(peak: _Peak, noise: Floats, library: Floats) -> Floats:
    """Ours: a bell on a flat baseline, fitted to each top fragment and weighed by the library.

    A faint peptide shows only in its strongest fragments, and the rest must not count against it.
    """
    top, bell = len(noise), _bell(peak)
    bell -= bell.mean()
    length = max(np.sqrt((bell * bell).sum()), 1e-9)
    height, sd, expected = np.zeros(top), np.zeros(top), np.full(top, 1.0)
    for j in range(top):
        trace = peak.traces[j] - peak.traces[j].mean()
        height[j] = (trace * bell).sum() / length**2
        left = trace - height[j] * bell
        sd[j] = np.sqrt(((left * left).mean() + noise[j] ** 2) / 2) / length
        expected[j] = library[j] + 0.02 if library[0] > 0 else 1.0
    weight = expected / sd**2
    amount = (weight * height).sum() / (weight * expected).sum()
    allowed = sd**2 + (0.3 * amount * expected) ** 2
    weakest = ((height + sd) / expected).min() * np.sqrt((weight * expected).sum())
    return np.array(
        [
            (expected * correlations(peak.traces[:top], bell)).sum() / expected.sum(),
            np.arcsinh(amount * np.sqrt((weight * expected).sum())),
            np.arcsinh(weakest),
            np.log1p(((height - amount * expected) ** 2 / allowed).mean()),
        ]
    )


@compiled
def _bell(peak: _Peak) -> Floats:
    """A Gaussian of the usual width at the apex."""
    return np.exp(
        -0.5 * ((np.arange(len(peak.profile)) - peak.apex) / max(peak.reach / 5.2, 0.8)) ** 2
    )


NAMES = (
    *_COELUTION,
    *_FRAGMENTS,
    *_LIBRARY,
    *_SIGNAL,
    *_SHAPE,
    *_MS1,
    *_RIVALRY,
    *_ABOVE_NOISE,
    *_AS_EXPECTED,
)
_COUNT = len(NAMES)


@compiled
def describe_peaks(
    intensities: Floats,
    errors_ppm: Floats,
    bias_ppm: Floats,
    points: Ints,
    half_windows: Ints,
    signal: Signal,
    assay: ScoredTransitions,
    rivals: Floats,
    places: Ints,
) -> Floats:
    """(place, feature) for (place, 3) runs, labels and apex points.

    `rivals` has each run's largest V, and its sum of V.
    """
    values, top = np.empty((len(places), _COUNT), np.float32), assay.fragments[:TOP]
    for n in range(len(places)):
        run, label, apex = places[n, 0], places[n, 1], places[n, 2]
        reach, raw = half_windows[run], intensities[run, label]
        start, stop = max(apex - reach, 0), min(apex + reach + 1, points[run])
        traces, ms1 = window(raw, assay.fragments, start, stop), window(raw, assay.ms1, start, stop)
        errors = _errors(
            errors_ppm, bias_ppm, run, label, assay.fragments, start, stop, assay.tolerance_ppm
        )
        ms1_errors = _errors(
            errors_ppm, bias_ppm, run, label, assay.ms1, start, stop, assay.tolerance_ppm
        )
        profile = smoothed(traces[best_fragment(traces[:TOP])[0]])
        peak = _Peak(traces, errors, apex - start, reach, profile, correlations(traces, profile))
        heights = window(signal.height[run, label], top, start, stop)
        groups = (
            _coelution(peak),
            _fragments(peak, assay.is_b),
            _library(peak, assay.library),
            _signal(peak),
            _shape(peak),
            _ms1(ms1[:1], ms1_errors[:1], profile),
            _ms1(ms1[1:], ms1_errors[1:], profile),
            _rivalry(peak, rivals[run]),
            _above_noise(peak, heights, signal.noise[run, label][top], assay.library),
            _as_expected(peak, signal.noise[run, label][top], assay.library),
        )
        at = 0
        for group in groups:
            for value in group:
                values[n, at], at = value, at + 1
    return values


@compiled
def _errors(
    errors_ppm: Floats,
    bias_ppm: Floats,
    run: int,
    label: int,
    rows: Ints,
    start: int,
    stop: int,
    tolerance_ppm: float,
) -> Floats:
    if len(errors_ppm) == 0:
        return np.full((len(rows), stop - start), np.nan)
    errors = window(errors_ppm[run, label], rows, start, stop)
    for i in range(len(rows)):
        for t in range(stop - start):
            errors[i, t] = abs(errors[i, t] - bias_ppm[run, label, rows[i]]) / tolerance_ppm
    return errors
