"""Put the traces of one analyte in one run on one even time grid."""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled, median

_ROUNDING_MIN = 0.0075  # reports round times to 0.01 min
_EXACT_MIN = 1e-4  # what single precision or four decimals leave of that
_MAX_GROWTH = 20  # a common grid has at most this many times the points of the longest trace


class RunGrids(NamedTuple):
    """The time grid of each run."""

    first_min: Floats
    step_min: Floats
    points: Ints


class Fitted(NamedTuple):
    """The even grid nearest to each list of times."""

    first_min: Floats
    step_min: Floats  # 0 with under two points, and NaN if time runs back
    last_min: Floats
    is_even: Bools


@compiled
def fit_grids(times: Floats, edges: Ints) -> Fitted:
    """Rounded times of an even grid can tie, so it is refitted as a line over the point number."""
    lists = len(edges) - 1
    first, step, last = np.zeros(lists), np.zeros(lists), np.zeros(lists)
    is_even = np.zeros(lists, np.bool_)
    for n in range(lists):
        own = times[edges[n] : edges[n + 1]]
        count, middle = len(own), (len(own) - 1) / 2
        if count < 2:
            continue
        mean = slope = worst = 0.0
        rising, is_rounded = np.isfinite(own[0]) and np.isfinite(own[-1]), True
        for t in range(count):
            mean += own[t] / count
            slope += (t - middle) * (own[t] - own[0]) * 12 / (count * (count * count - 1.0))
            rising = rising and (t == 0 or own[t] >= own[t - 1])
            is_rounded &= abs(1000 * own[t] - np.rint(1000 * own[t])) < 0.05
        for t in range(count):
            worst = max(worst, abs(own[t] - mean - slope * (t - middle)))
        if not rising:
            step[n] = np.nan
        elif worst <= (max(_ROUNDING_MIN, slope / 10) if is_rounded else _EXACT_MIN + slope / 100):
            first[n], step[n], last[n] = mean - slope * middle, slope, mean + slope * middle
            is_even[n] = True
        else:
            first[n], step[n], last[n] = own[0], _usual_step(own, slope), own[-1]
    return Fitted(first, step, last, is_even)


@compiled
def _usual_step(times: Floats, mean_step: float) -> float:
    """The median step, unswayed by gaps; taken over several points, unswayed by rounding."""
    span = min(8, len(times) - 1)
    steps = np.empty(len(times) - span)
    for t in range(len(steps)):
        steps[t] = (times[t + span] - times[t]) / span
    return max(median(steps), mean_step / _MAX_GROWTH)


@compiled
def common_grids(rows: Records, run: Ints, run_count: int) -> RunGrids:
    """Each run's first time, step and points: its finest trace's grid, extended to cover all."""
    anchor, step = np.zeros(run_count), np.full(run_count, np.inf)
    low, high = np.full(run_count, np.inf), np.full(run_count, -np.inf)
    points = np.zeros(run_count, np.int64)
    for n in range(len(rows)):
        row, r = rows[n], run[n]
        if row["step_min"] < step[r]:
            anchor[r], step[r] = row["first_min"], row["step_min"]
        low[r], high[r] = min(low[r], row["first_min"]), max(high[r], row["last_min"])
        points[r] = max(points[r], row["points"])
    for r in range(run_count):
        step[r] = max(step[r], (high[r] - low[r]) / (points[r] * _MAX_GROWTH))
        anchor[r] -= int((anchor[r] - low[r]) / step[r] + 1e-3) * step[r]
        points[r] = max(int((high[r] - anchor[r]) / step[r] + 1e-3) + 1, 2)
    return RunGrids(anchor, step, points)


@compiled
def place_traces(
    rows: Records,
    at: Ints,
    run: Ints,
    values: Floats,
    grids: RunGrids,
    out: Floats,
) -> None:
    """Copy or interpolate the lists at `at` into (run, label, transition, point)."""
    first_min, step_min, points = grids
    for n in range(len(rows)):
        row, r = rows[n], run[n]
        if at[n] < 0:
            continue
        source = values[at[n] : at[n] + row["points"]]
        target = out[r, row["label"], row["transition"], : points[r]]
        same_grid = row["first_min"] == first_min[r] and row["step_min"] == step_min[r]
        if same_grid and row["times_at"] < 0:
            for t in range(min(len(source), len(target))):
                target[t] = source[t]
            continue
        times = np.empty(len(source))
        for t in range(len(source)):
            even = row["first_min"] + t * row["step_min"]
            times[t] = even if row["times_at"] < 0 else values[row["times_at"] + t]
        _interpolate(times, source, first_min[r], step_min[r], target)


@compiled
def _interpolate(times: Floats, source: Floats, first: float, step: float, target: Floats) -> None:
    """Linear. More than a step outside the source's times it gets the lowest value, at least 0.

    Zeros there would make a constant baseline look like a wide peak.
    """
    k, target[:] = 0, max(source.min(), 0)
    for t in range(len(target)):
        time = first + t * step
        if times[0] - step <= time <= times[-1] + step:
            while k < len(times) - 2 and times[k + 1] < time:
                k += 1
            share = min(max((time - times[k]) / max(times[k + 1] - times[k], 1e-12), 0.0), 1.0)
            target[t] = (1 - share) * source[k] + share * source[k + 1]
