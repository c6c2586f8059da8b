"""The form of each peak within its boundaries, in the measures that an analyst goes by.

They follow TargetedMSQC (Toghi Eshghi et al. 2018), above the baseline and allowing for noise.
"""

from typing import Any, NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.blocks import Analyte
from dia_plugins.data.compiled import compiled, inlined, tallest_of
from dia_plugins.data.tables import declare
from dia_plugins.peaks import tuning
from dia_plugins.peaks.baselines import Signal
from dia_plugins.peaks.elution import correlation, standardise
from dia_plugins.peaks.outlines import crossing
from dia_plugins.peaks.sampling import scans_in

FORM = declare(
    snr=float,  # the height of the summed traces over their noise
    centre=float,  # in points, at half height
    bell=float,  # the cosine with a smooth peak of its own two half widths
    asymmetry=float,  # the trailing over the leading half width, at a tenth of the height
    shoulder=float,  # the most that a flank steepens again, as a share of its steepest slope
    jaggedness=float,  # the traces' way up and down beyond one rise and fall, as a share of that
    truncation=float,  # the height at the higher boundary, as a share of the apex
    scans=float,
    shape_gap=float,  # 1 - the correlation of a transition with the others
)
_MEASURES = len(FORM.names or ())


class Forms(NamedTuple):
    peaks: Records  # (run, label) of FORM; NaN where there is no peak
    areas: Floats  # (run, label, transition) above the baseline
    totals: Floats  # (run, label, point) the summed traces, within the boundaries


@compiled
def forms_of(traces: Analyte, signal: Signal, boundary_indices: Ints, transitions: Ints) -> Forms:
    runs, labels, _, points = traces.intensities.shape
    forms = Forms(
        np.full((runs, labels * _MEASURES), np.nan).view(FORM),
        np.zeros((runs, labels, len(transitions))),
        np.zeros((runs, labels, points)),
    )
    _measure(traces.intensities, traces.measured, signal, boundary_indices, transitions, forms)
    return forms


@compiled
def _measure(
    raw: Floats,
    measured: Bools,
    signal: Signal,
    boundary_indices: Ints,
    transitions: Ints,
    forms: Forms,
) -> None:
    for run in range(len(boundary_indices)):
        for label in range(boundary_indices.shape[1]):
            start, stop = boundary_indices[run, label, 0], boundary_indices[run, label, 1] + 1
            is_measured = False
            for j in transitions:
                is_measured |= measured[run, label, j]
            if start < 0 or not is_measured:
                continue
            form, areas = forms.peaks[run, label], forms.areas[run, label]
            heights = _cut(signal.height[run, label], transitions, start, stop)
            traces = _cut(raw[run, label], transitions, start, stop)
            total, variance, largest = forms.totals[run, label][start:stop], 0.0, 0
            for i, j in enumerate(transitions):
                for t in range(len(total)):
                    total[t] += heights[i, t]
                areas[i], variance = heights[i].sum(), variance + signal.noise[run, label, j] ** 2
                largest = i if areas[i] > areas[largest] else largest
            form.snr = total.max() / np.sqrt(variance)
            if form.snr > 0:
                lag = max(1, int(signal.fwhm_points[run] / 4))
                _measure_sum(total, np.sqrt(variance), lag, form)
                _measure_each(traces, heights, total, areas, form)
                form.centre += start
                form.scans = scans_in(traces[largest], 0, stop - start - 1)


@compiled
def _cut(traces: Floats, transitions: Ints, start: int, stop: int) -> Floats:
    own = np.empty((len(transitions), stop - start), np.float32)
    for i, j in enumerate(transitions):
        for t in range(stop - start):
            own[i, t] = traces[j, start + t]
    return own


@inlined
def _measure_sum(total: Floats, noise: float, lag: int, form: Any) -> None:
    apex = 0
    for t in range(len(total)):
        apex = t if total[t] > total[apex] else apex
    left, right = crossing(total, apex, -1, 0.5), crossing(total, apex, 1, 0.5)
    form.centre = (left + right) / 2
    skirt = min(tuning.ASYMMETRY_LEVEL + noise / total[apex], 0.5)
    # Half a point more on each side, since the apex is known no better
    before = form.centre - crossing(total, apex, -1, skirt) + 0.5
    form.asymmetry = (crossing(total, apex, 1, skirt) - form.centre + 0.5) / before
    form.truncation = max(max(total[0], total[-1]) - noise, 0.0) / total[apex]
    form.shoulder = max(_rebound(total, apex, -lag, noise), _rebound(total, apex, lag, noise))
    product = squares = bell_squares = 0.0
    for t in range(len(total)):
        half_width = max(apex - left if t < apex else right - apex, 0.5)
        bell = 0.5 ** (((t - apex) / half_width) ** 2)
        product, squares = product + bell * total[t], squares + total[t] ** 2
        bell_squares += bell**2
    form.bell = product / np.sqrt(squares * bell_squares)


@inlined
def _rebound(total: Floats, apex: int, lag: int, noise: float) -> float:
    """A single peak's flank steepens and then flattens for good. A second one breaks that."""
    step, steepest, flattest, rebound = 1 if lag > 0 else -1, 0.0, np.inf, 0.0
    at = apex
    while 0 <= at + lag < len(total):
        slope = total[at] - total[at + lag]
        if slope < steepest:
            flattest = min(flattest, slope)
        steepest, rebound = max(steepest, slope), max(rebound, slope - flattest)
        at += step
    return max(rebound - tuning.SHOULDER_SDS * noise, 0.0) / max(steepest, total[apex] / 4)


@compiled
def _measure_each(traces: Floats, heights: Floats, total: Floats, areas: Floats, form: Any) -> None:
    """Root mean squares over the transitions. A weak one counts less, but it counts."""
    others, shape = np.empty(len(total)), np.empty(len(total))
    weights = jagged = gaps = 0.0
    for trace, height, area in zip(traces, heights, areas):  # noqa: B905 (Numba's has no `strict`)
        way, weight = 0.0, np.sqrt(area)
        for t in range(len(total)):
            others[t] = total[t] - height[t]
            way += abs(trace[t] - trace[max(t - 1, 0)])
        least = 2 * tallest_of(trace) - trace[0] - trace[-1]
        standardise(others, shape)
        weights, jagged = weights + weight, jagged + weight * (way / least - 1 if least else 0) ** 2
        gaps += weight * (1 - correlation(height, shape)) ** 2
    form.jaggedness = np.sqrt(jagged / weights)
    form.shape_gap = np.sqrt(gaps / weights) if len(traces) > 1 else np.nan
