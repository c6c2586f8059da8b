"""Fit one precursor's peaks as: signal = the fragment's share x the run's elution profile.

The shares are common to all runs. A point counts by the inverse of its variance, which has three
parts: the background's, that of counting ions, and that of the fragment's share from run to run
(after QuantUMS, Kistner et al. 2023). Interference only adds, so a point far above the fit loses
its weight and one below it does not.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.compiled import compiled, dot, inlined, median, where
from dia_plugins.peaks.elution import correlation, standardise
from dia_plugins.quantification import tuning
from dia_plugins.quantification.background import Cutouts

_WIDTH_SDS = np.linspace(-2.4, 2.4, 9)  # the widths that are tried
_WIDTHS = np.exp(0.25 * _WIDTH_SDS)  # the log of a peak's width has this SD between runs
_FINE = 2  # points of the usual shape for each point of a profile
_TINY = 1e-30


@compiled
def areas(
    cut: Cutouts, profile: Floats, variance: Floats, is_reference: Bools
) -> tuple[Floats, Floats]:
    """(peak,) in intensity x points, of (peak, point) profiles whose noise has this variance.

    Also the number of points whose noise each area has, which a fitted shape makes fewer.
    """
    peaks, pace = len(profile), cut.step_min / cut.step_min.mean()
    result, snr2, centre, weight = (
        np.empty(peaks),
        np.empty(peaks),
        np.empty(peaks),
        np.zeros(peaks),
    )
    for n in range(peaks):
        moment, energy = 0.0, _TINY
        for t, height in enumerate(profile[n]):
            moment, energy = moment + t * max(height, 0.0) ** 2, energy + max(height, 0.0) ** 2
        result[n], centre[n] = profile[n].sum(), moment / energy
        snr2[n] = dot(profile[n], profile[n]) / variance[n]
        if is_reference[n] and result[n] > 0:
            weight[n] = min(snr2[n], tuning.SHAPE_SNR**2) / max(result[n], _TINY)
    usual = _usual_shape(profile, centre, pace, weight)
    usual_points = usual.sum() ** 2 / (_FINE * dot(usual, usual) + _TINY)
    noisy_points = np.empty(peaks)
    for n in range(peaks):
        inside = profile[n][: cut.points[n]]
        fitted = _fitted_area(usual, inside, centre[n], pace[n], variance[n])
        noisy_points[n] = len(inside)
        if np.isfinite(fitted):
            leaning = 1 / (1 + snr2[n] / tuning.EVEN_SNR**2)
            result[n] += leaning * (fitted - result[n])
            noisy_points[n] += leaning * min(usual_points / pace[n] - len(inside), 0.0)
    return np.maximum(result, 0), noisy_points


@compiled
def _usual_shape(profile: Floats, centre: Floats, pace: Floats, weight: Floats) -> Floats:
    """The weighted sum of all profiles, with their centres at its middle."""
    peaks, points = profile.shape
    usual = np.zeros(2 * _FINE * points + 1)
    for n in range(peaks):
        own, step, share = profile[n], 1 / (_FINE * pace[n]), weight[n] / pace[n]
        for i in range(len(usual) if share else 0):
            at = centre[n] + (i - _FINE * points) * step
            if 0 <= at <= points - 1:
                usual[i] += share * _interpolate(own, at)
    return np.maximum(usual, 0)


@compiled
def _fitted_area(
    usual: Floats, profile: Floats, centre: float, pace: float, variance: float
) -> float:
    """The area of the usual shape, fitted in height; NaN if it has nothing within the profile.

    Each width counts by its posterior probability.
    """
    fitted, log_odds = np.empty(len(_WIDTHS)), np.empty(len(_WIDTHS))
    for k, width in enumerate(_WIDTHS):
        area, energy, product, step = 0.0, 0.0, 0.0, _FINE * pace / width
        for t in range(len(profile)):
            shape = _interpolate(usual, len(usual) // 2 + (t - centre) * step)
            area, energy, product = area + shape, energy + shape**2, product + shape * profile[t]
        if energy == 0:
            return np.nan
        height = product / (energy + _TINY)
        fitted[k], log_odds[k] = (
            height * area,
            (height**2 * energy / variance - _WIDTH_SDS[k] ** 2) / 2,
        )
    odds = np.exp(log_odds - log_odds.max())
    return dot(odds, fitted) / odds.sum()


@inlined
def _interpolate(values: Floats, at: float) -> float:
    """Linear, and level beyond the ends."""
    at = min(max(at, 0.0), len(values) - 1.0)
    left = min(int(at), len(values) - 2)
    return values[left] + (at - left) * (values[left + 1] - values[left])


class Estimates(NamedTuple):
    """What was fitted to one precursor's peaks, in intensity x points."""

    amount: Floats  # (peak,)
    noisy_points: Floats  # (peak,) how many points' noise is in it
    sums: Floats  # (peak, fragment) without interference
    share: Floats  # (fragment,)
    ion_size: float  # the variance per unit of signal


@compiled
def standard_errors(cut: Cutouts, fit: Estimates) -> Floats:
    """(peak,) Each fragment, divided by its share, is an estimate of the amount. Where those
    scatter more than background and counting explain, the error rises with their scatter."""
    errors = np.empty(len(fit.amount))
    for n, amount in enumerate(fit.amount):
        precision = shares = scatter = removed = count = 0.0
        # The level of the background is itself an estimate, from flanks of twice the points.
        points = fit.noisy_points[n] * (1 + fit.noisy_points[n] / (2 * cut.points[n]))
        for j, share in enumerate(fit.share):
            if cut.is_measured[n, j]:
                background = max(cut.variance[n, j], cut.noise[n, j] ** 2) * points
                precision += share**2 / (background + fit.ion_size * share * amount)
                scatter += (fit.sums[n, j] - share * amount) ** 2 / share
                removed += max(cut.signal[n, j].sum() - fit.sums[n, j], 0.0)
                shares, count = shares + share, count + 1
        # One trace has nothing to disagree with, but shows its noise in how ragged it is.
        of_noise = max(1 / precision, _raggedness(cut, n) if len(fit.share) == 1 else 0.0)
        pooled = (tuning.PRIOR_FRAGMENTS * of_noise + scatter / shares) / (
            tuning.PRIOR_FRAGMENTS + count - 1
        )
        variance = (
            max(of_noise, pooled)
            + (tuning.MISJUDGED * removed) ** 2
            + (tuning.ERROR_FLOOR * amount) ** 2
        )
        errors[n] = np.sqrt(variance)
    return errors


@inlined
def _raggedness(cut: Cutouts, peak: int) -> float:
    """The summed variance of the points, by third differences, to which a peak adds little."""
    trace, squares = cut.signal[peak, 0], 0.0
    for t in range(cut.points[peak] - 3):
        squares += (trace[t] - 3 * trace[t + 1] + 3 * trace[t + 2] - trace[t + 3]) ** 2
    return squares / 20


class PeakFit(NamedTuple):
    amount: Floats  # (peak,) in intensity x points
    error: Floats  # (peak,) its standard error
    fragments: Floats  # (peak, fragment) each one's part of it, without interference; NaN if absent
    correlation: Floats  # (peak, fragment) with the elution profile


class _Factors(NamedTuple):
    """The fit so far, which the rounds update in place."""

    share: Floats  # (fragment,) with a sum of 1
    share_variance: Floats  # (fragment,) between runs
    profile: Floats  # (peak, point)
    purity: Floats  # (peak, fragment, point) from 0 to 1, how free of interference


@compiled
def fit_peaks(cut: Cutouts, is_usable: Bools) -> PeakFit:
    """Alternate weighted least squares for the profiles and for the shares.

    The usable peaks, or all if there are none, are the reference for the shares and the shape.
    """
    is_reference = is_usable if is_usable.any() else ~is_usable
    factors, variance, ion_size = _fit(cut, is_reference)
    amount, spread_points = areas(cut, factors.profile, variance, is_reference)
    sums, correlations = _describe_fragments(cut, factors)
    error = standard_errors(cut, Estimates(amount, spread_points, sums, factors.share, ion_size))
    fragments = np.empty(sums.shape)
    for n, own in enumerate(sums):
        scale = amount[n] / own.sum()
        for j in range(len(own)):
            fragments[n, j] = own[j] * scale if cut.is_measured[n, j] else np.nan
    return PeakFit(amount, error, fragments, correlations)


@compiled
def _fit(cut: Cutouts, is_reference: Bools) -> tuple[_Factors, Floats, float]:
    """With the variance of each profile's noise, and the size of an ion."""
    factors, variance = _first_factors(cut, is_reference), np.empty(len(is_reference))
    for number in range(tuning.FIT_ROUNDS):
        if number:
            _fit_shares(cut, factors, is_reference)
        ion_size = _ion_size(cut, factors, is_reference)
        _fit_profiles(cut, factors, ion_size)
    for n in range(len(variance)):
        precision = 0.0
        for j, share in enumerate(factors.share):
            precision += cut.is_measured[n, j] / cut.variance[n, j] * share**2
        variance[n] = 1 / precision
    return factors, variance, ion_size


@compiled
def _first_factors(cut: Cutouts, is_reference: Bools) -> _Factors:
    """Medians: each share's over the peaks, and each point's over the fragments."""
    peaks, fragments, points = cut.signal.shape
    sums, totals = np.empty((peaks, fragments)), np.zeros(peaks)
    for n in range(peaks):
        for j in range(fragments):
            sums[n, j] = max(cut.signal[n, j].sum(), _TINY)
            totals[n] += sums[n, j]
    share, values = np.empty(fragments), np.empty(max(peaks, fragments))
    for j in range(fragments):
        count = 0
        for n in range(peaks):
            values[count] = sums[n, j] / totals[n]
            count += is_reference[n] & cut.is_measured[n, j]
        share[j] = max(median(values[:count]), tuning.MIN_SHARE) if count else tuning.MIN_SHARE
    share, profile = share / share.sum(), np.zeros((peaks, points))
    for n in range(peaks):
        for t in range(cut.points[n]):
            count = 0
            for j in range(fragments):
                values[count] = cut.signal[n, j, t] / share[j]
                count += cut.is_measured[n, j]
            profile[n, t] = median(values[:count]) if count else 0.0
    return _Factors(share, tuning.PRIOR_VARIANCE * share, profile, np.zeros(cut.signal.shape))


@compiled
def _ion_size(cut: Cutouts, factors: _Factors, is_reference: Bools) -> float:
    """The variance per unit of signal. It shows from point to point, where interference is smooth.

    Without it the spikes of a faint peak, which are single ions, would pass for interference.
    """
    signal, profile, references = cut.signal, factors.profile, where(is_reference)
    sizes, unfitted = np.empty(len(references)), 1 - (factors.share**2).sum()
    for i, n in enumerate(references):
        points, counted, height = cut.points[n], 0.0, 0.0
        for j, share in enumerate(factors.share):
            jitter = 0.0
            for t in range(points - 1):
                rise = signal[n, j, t + 1] - signal[n, j, t]
                jitter += (rise - share * (profile[n, t + 1] - profile[n, t])) ** 2 / 2
            counted += max(jitter - (points - 1) * cut.variance[n, j], 0.0) * cut.is_measured[n, j]
        for t in range(points):
            height += max(profile[n, t], 0.0)
        sizes[i] = counted / (unfitted * height + 1e-9)
    return median(sizes)


@compiled
def _fit_profiles(cut: Cutouts, factors: _Factors, ion_size: float) -> None:
    """Update the purities from the profiles, and then the profiles."""
    signal, profile, purity = cut.signal, factors.profile, factors.purity
    peaks, fragments, points = signal.shape
    estimate, precision = np.empty(points), np.empty(points)
    for n in range(peaks):
        apex, estimate[:], precision[:] = max(profile[n].max(), 0.0), 0, _TINY
        for j in range(fragments):
            share, share_variance = factors.share[j], factors.share_variance[j]
            background = cut.variance[n, j]
            for t in range(points if cut.is_measured[n, j] else 0):
                height = max(profile[n, t], 0.0)
                excess = max(signal[n, j, t] - share * profile[n, t], 0.0)
                noise = background + ion_size * share * height
                # By the prior, or a fragment's own interference would excuse it.
                allowed = tuning.OUTLIER_SDS**2 * (
                    noise + tuning.PRIOR_VARIANCE * share * apex * height
                )
                outlying = excess * excess / (allowed + ion_size**2)  # one ion is no outlier
                purity[n, j, t] = pure = 1 / (1 + outlying * outlying)
                weight = pure / (noise + share_variance * apex * height)
                estimate[t] += weight * share * signal[n, j, t]
                precision[t] += weight * share * share
        for t in range(points):
            profile[n, t] = estimate[t] / precision[t]


@compiled
def _fit_shares(cut: Cutouts, factors: _Factors, is_reference: Bools) -> None:
    """Update the shares and their variances, and keep the profiles on the scale of the shares."""
    signal, profile, purity = cut.signal, factors.profile, factors.purity
    peaks, fragments, points = signal.shape
    raw, error = np.empty(peaks), np.empty(peaks)
    for j in range(fragments):
        between, weighted, weights = factors.share_variance[j], 0.0, 0.0
        for n in range(peaks):
            energy, pure_energy, product, pure_product = _TINY, _TINY, 0.0, 0.0
            for t in range(points):
                height = max(profile[n, t], 0.0)
                energy, product = energy + height * height, product + height * signal[n, j, t]
                pure_energy += purity[n, j, t] * height * height
                pure_product += purity[n, j, t] * height * signal[n, j, t]
            raw[n], error[n] = product / energy, cut.variance[n, j] / energy
            counts = is_reference[n] & cut.is_measured[n, j]
            weight = counts * pure_energy / energy / (error[n] + between) + _TINY**2
            weighted, weights = weighted + weight * pure_product / pure_energy, weights + weight
        factors.share[j] = share = max(weighted / weights, tuning.MIN_SHARE)
        squares, runs = tuning.PRIOR_RUNS * tuning.PRIOR_VARIANCE * share, float(tuning.PRIOR_RUNS)
        for n in range(peaks):
            evidence = (is_reference[n] & cut.is_measured[n, j]) * between / (error[n] + between)
            squares += evidence * max((raw[n] - share) ** 2 - error[n], 0.0)
            runs += evidence
        factors.share_variance[j] = squares / runs
    shares, total = factors.share, factors.share.sum()
    shares /= total
    profile *= total


@compiled
def _describe_fragments(cut: Cutouts, factors: _Factors) -> tuple[Floats, Floats]:
    """(peak, fragment) each one's sum, with the fit in place of interference; its correlation."""
    peaks, fragments, points = cut.signal.shape
    sums, correlations = np.empty((peaks, fragments)), np.empty((peaks, fragments))
    shape = np.empty(points)
    for n in range(peaks):
        width = cut.points[n]
        standardise(factors.profile[n][:width], shape)
        for j in range(fragments):
            total = 0.0
            for t in range(width):
                pure, fitted = factors.purity[n, j, t], factors.share[j] * factors.profile[n, t]
                total += pure * cut.signal[n, j, t] + (1 - pure) * fitted
            sums[n, j] = max(total, _TINY)
            correlations[n, j] = correlation(cut.signal[n, j][:width], shape)
    return sums, correlations
