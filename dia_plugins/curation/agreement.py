"""How far two transitions disagree, beyond what their noise explains.

Two clean transitions of a peptide have the same shape in every run and the same ratio of areas
in all of them. Interference breaks one or the other. Noise only blurs both, and is allowed for,
so that a weak transition is not taken for an interfered one.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.curation import tuning
from dia_plugins.data.arrays import Floats
from dia_plugins.data.compiled import compiled, dot, inlined, median
from dia_plugins.peaks.baselines import Signal
from dia_plugins.peaks.observations import PeakSet


class Agreement(NamedTuple):
    ratio: Floats  # (transition, transition) mean loss; the two add up to about 0.5 if clean
    shape: Floats  # (transition, transition)
    area: Floats  # (transition, observation) above the baseline
    variance: Floats  # of that area, from the background and from counting ions
    snr: Floats  # that area over the background's noise


@compiled
def allowance(area: Floats, snr: Floats) -> Floats:
    """How much disagreement each transition may have and be kept, from its usual area and SNR.

    A strong transition is held to more, since its errors weigh more in the sum. One that is lost
    in its noise is allowed none.
    """
    allowed, mean_area = np.empty(len(area)), max(area.sum() / len(area), 1e-30)
    for j in range(len(area)):
        clarity = snr[j] ** 2 / (snr[j] ** 2 + tuning.HALF_ALLOWANCE_SNR**2)
        allowed[j] = (
            tuning.ALLOWANCE * max(area[j] / mean_area, 0.2) ** -tuning.STRICTNESS * clarity
        )
    return allowed


@compiled
def compare(intensities: Floats, signal: Signal, peaks: PeakSet) -> Agreement:
    """For each pair of transitions, the mean loss of their area ratio and of their shapes."""
    boundary_indices, runs, labels, pool = peaks
    m, n = len(pool), len(runs)
    area, variance, square, blur = np.zeros((m, n)), np.zeros((m, n)), np.zeros(m), np.zeros(m)
    result = Agreement(np.zeros((m, m)), np.zeros((m, m)), area, variance, np.zeros((m, n)))
    ion_size = _ion_size(intensities, peaks)
    for r in range(n):
        run, label = runs[r], labels[r]
        start, stop = boundary_indices[run, label, 0], boundary_indices[run, label, 1] + 1
        heights = signal.height[run, label]
        for j in range(m):
            height = heights[pool[j]][start:stop]
            area[j, r], square[j] = height.sum(), dot(height, height)
            of_background = (
                tuning.CORRELATED_POINTS * signal.noise[run, label, pool[j]] ** 2 * (stop - start)
            )
            variance[j, r] = of_background + tuning.CORRELATED_POINTS * ion_size * area[j, r]
            result.snr[j, r] = area[j, r] / np.sqrt(of_background)
            blur[j] = variance[j, r] / max(square[j], 1e-30)
        for j in range(m):
            for k in range(j):
                product = dot(heights[pool[j]][start:stop], heights[pool[k]][start:stop])
                gap = 1 - product / max(np.sqrt(square[j] * square[k]), 1e-30)
                loss = (
                    _loss(
                        gap / (tuning.SHAPE_TOLERANCE + tuning.SMOOTHED_NOISE * (blur[j] + blur[k]))
                    )
                    / n
                )
                result.shape[j, k] += loss
                result.shape[k, j] += loss
    for j in range(m):
        for k in range(j):
            loss = _ratio_loss(area[j], area[k], variance[j], variance[k])
            result.ratio[j, k] = result.ratio[k, j] = loss
    return result


@compiled
def _ion_size(intensities: Floats, peaks: PeakSet) -> float:
    """The variance per unit of signal, from how neighbours in the pool zigzag against each other.

    The peak's shape and the spray's flicker are common to both, and cancel. The median passes over
    the pairs that interference has spoiled.
    """
    boundary_indices, runs, labels, pool = peaks
    sizes, count = np.zeros(len(runs) * len(pool)), 0
    for r in range(len(runs) if len(pool) > 1 else 0):
        traces, (start, end) = intensities[runs[r], labels[r]], boundary_indices[runs[r], labels[r]]
        for j in range(len(pool)):
            one, other = traces[pool[j]][start : end + 1], traces[pool[j - 1]][start : end + 1]
            first, second, zigzag = np.float64(one.sum()), np.float64(other.sum()), 0.0
            for t in range(1, len(one) - 1):
                bend = second * (one[t - 1] - 2 * one[t] + one[t + 1])
                zigzag += (bend - first * (other[t - 1] - 2 * other[t] + other[t + 1])) ** 2
            if first * second > 0:
                sizes[count], count = zigzag / (6 * first * second * (first + second)), count + 1
    return median(sizes[:count]) if count else 0.0


@compiled
def _ratio_loss(first: Floats, second: Floats, first_var: Floats, second_var: Floats) -> float:
    """The mean loss of the two areas about their usual share."""
    shares, count, strongest = np.empty(len(first)), 0, 0.0
    for r in range(len(first)):
        strongest = max(strongest, (first[r] + second[r]) ** 2 / (first_var[r] + second_var[r]))
    for r in range(len(first)):
        total = first[r] + second[r]
        if total**2 / (first_var[r] + second_var[r]) > min(100.0, strongest / 4):
            shares[count], count = first[r] / total, count + 1
    if count == 0:
        return 0.0
    share, loss = median(shares[:count]), 0.0
    for r in range(len(first)):
        one, other = first[r] * (1 - share), second[r] * share
        noise = first_var[r] * (1 - share) ** 2 + second_var[r] * share**2
        allowed = noise * 2 + tuning.RATIO_TOLERANCE**2 * (one**2 + other**2)
        loss += _loss((one - other) ** 2 / allowed / 2)
    return loss / len(first)


@inlined
def _loss(excess: float) -> float:
    """Linear at first, then levelling off."""
    return excess / (1 + excess / tuning.MAX_LOSS)
