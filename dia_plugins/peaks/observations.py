"""Peaks, reduced once to all that the subscores need, so that no subset has to touch a trace.

An observation is one label in one run.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, inlined


class MassLimits(NamedTuple):
    offset_ppm: Floats  # (run,)
    tolerance_ppm: float
    cutoff_ppm: float


class PeakSet(NamedTuple):
    """Some peaks of an analyte, each in the same transitions."""

    boundary_indices: Ints  # (run, label, 2) first and last point
    runs: Ints  # (observation,)
    labels: Ints  # (observation,)
    transitions: Ints


class ObservedTraces(NamedTuple):
    scored: Floats  # (run, label, transition, point)
    raw: Floats  # like those
    errors_ppm: Floats  # like those; empty if unknown
    library: Floats  # (transition,) zeros without a library


class ShapeGate(NamedTuple):
    """A peak has a shape only where two traces stay above the floor for some points."""

    signal_floor: float  # of each trace's maximum
    consecutive: int


class Observations(NamedTuple):
    """The peaks of a pool of transitions. Observations are the last axis, so loops vectorise."""

    label: Ints  # (observation,)
    area: Floats  # (transition, observation) plain sums
    product: Floats  # (transition, transition, observation) of traces scaled to a maximum of 1
    inverse_length: Floats  # (transition, observation) of those; 0 if empty or gated
    error_ppm: Floats  # (transition, observation) intensity-weighted; NaN without mass errors
    mass: Floats  # (transition, observation) the ramp of that error
    library: Floats  # (transition,) zeros without a library


@inlined
def ramp(error_ppm: float, tolerance_ppm: float, cutoff_ppm: float) -> float:
    """1 up to the tolerance, falling to 0 at the cut-off."""
    return min(max((cutoff_ppm - error_ppm) / (cutoff_ppm - tolerance_ppm), 0.0), 1.0)


@compiled
def usable_library(intensities: Floats, members: Bools) -> Floats:
    """(transition,) zeros unless the library knows two members, and at least half of them."""
    library, count, known = np.zeros(len(members)), 0, 0
    for j in range(len(members)):
        library[j] = intensities[j] if intensities[j] > 0 else 0.0
        count, known = count + members[j], known + (members[j] and intensities[j] > 0)
    return library if known >= max(2, count / 2) else np.zeros(len(members))


@compiled
def peak_set(boundary_indices: Ints, is_wanted: Bools, transitions: Ints) -> PeakSet:
    """The wanted (run, label) that have boundaries."""
    runs, labels, count = np.empty(is_wanted.size, np.int64), np.empty(is_wanted.size, np.int64), 0
    for run in range(len(boundary_indices)):
        for label in range(boundary_indices.shape[1]):
            runs[count], labels[count] = run, label
            count += is_wanted[run, label] and boundary_indices[run, label, 0] >= 0
    return PeakSet(boundary_indices, runs[:count], labels[:count], transitions)


@compiled
def observe(
    source: ObservedTraces, peaks: PeakSet, limits: MassLimits, gate: ShapeGate
) -> Observations:
    """Reduce the peaks' traces."""
    boundary_indices, runs, labels, pool = peaks
    m, n = len(pool), len(runs)
    seen = Observations(
        label=labels,
        area=np.zeros((m, n)),
        product=np.zeros((m, m, n)),
        inverse_length=np.zeros((m, n)),
        error_ppm=np.full((m, n), np.nan),
        mass=np.full((m, n), 1.0),
        library=np.empty(m),
    )
    for j in range(m):
        seen.library[j] = source.library[pool[j]]
    streak = np.empty(m, np.int64)
    for r in range(n):
        run, label = runs[r], labels[r]
        start, stop = boundary_indices[run, label, 0], boundary_indices[run, label, 1] + 1
        scaled = np.empty((m, stop - start))
        for j in range(m):
            trace = source.scored[run, label, pool[j]][start:stop]
            seen.area[j, r] = _scale(trace, scaled[j])
            if len(source.errors_ppm):
                raw = source.raw[run, label, pool[j]][start:stop]
                errors = source.errors_ppm[run, label, pool[j]][start:stop]
                error = _weighted_error(trace, raw, errors, limits.offset_ppm[run])
                seen.error_ppm[j, r] = error
                seen.mass[j, r] = ramp(error, limits.tolerance_ppm, limits.cutoff_ppm)
        is_open = _two_rise_together(scaled, gate, streak)
        for j in range(m):
            for k in range(j + 1):
                product = 0.0
                for t in range(stop - start):
                    product += scaled[j, t] * scaled[k, t]
                seen.product[j, k, r] = seen.product[k, j, r] = product
            if is_open and seen.area[j, r] > 0:
                seen.inverse_length[j, r] = 1 / np.sqrt(seen.product[j, j, r])
    return seen


@inlined
def _scale(trace: Floats, out: Floats) -> float:
    """Scale to a maximum of 1 and return the sum."""
    top = total = 0.0
    for t in range(len(trace)):
        top, total = max(top, trace[t]), total + trace[t]
    for t in range(len(trace)):
        out[t] = trace[t] / top if top > 0 else 0.0
    return total


@inlined
def _weighted_error(trace: Floats, raw: Floats, errors_ppm: Floats, offset_ppm: float) -> float:
    """Smoothing spreads signal to points that measured nothing, and so have no error."""
    weighted = total = 0.0
    for t in range(len(trace)):
        weight = min(trace[t], raw[t])
        weighted, total = weighted + weight * abs(errors_ppm[t] - offset_ppm), total + weight
    return weighted / total if total > 0 else 0.0


@inlined
def _two_rise_together(scaled: Floats, gate: ShapeGate, streak: Ints) -> bool:
    streak[:] = 0
    for t in range(scaled.shape[1]):
        risen = 0
        for j in range(len(scaled)):
            streak[j] = streak[j] + 1 if scaled[j, t] > gate.signal_floor else 0
            risen += streak[j] >= gate.consecutive
        if risen >= 2:
            return True
    return False
