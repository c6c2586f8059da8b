"""How densely traces were scanned, and so which MS level can be quantified."""

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, inlined, tallest_of
from dia_plugins.data.traces import Traces, of_latest_traces

_ROUNDING = 2.0  # the most that rounding to whole numbers bends a straight line
_MIN_BEND = 0.01  # of the slope; single precision in the times bends it by less
_POINTS_PER_SPARSE_SCAN = 4


@of_latest_traces
def quantifiable(traces: Traces) -> Bools:
    """(transition,) the measured traces of the level that is quantified, without reporter ions.

    That is MS2, unless there are no fragments, the document says MS1, or the fragments are as
    sparse as those of DDA.
    """
    measured = traces.is_measured
    ms1, fragments = measured & traces.is_ms1, measured & ~(traces.is_ms1 | traces.is_reporter)
    has_ms1, has_fragments = np.count_nonzero(ms1), np.count_nonzero(fragments)
    if has_ms1 and (not has_fragments or traces.ms_level == 1):
        return ms1
    if has_ms1 and not traces.ms_level and is_sparse(traces, fragments):
        return ms1
    return fragments if has_fragments else measured


def is_sparse(traces: Traces, transitions: Bools) -> bool:
    """Whether most of these chromatograms are straight lines between a few scans."""
    sparse, dense = _count_sparse(traces.intensities, traces.points, transitions.nonzero()[0])
    return sparse > dense


@compiled
def _count_sparse(intensities: Floats, points: Ints, transitions: Ints) -> tuple[int, int]:
    """Each label of each run is judged by the upper half of its tallest trace."""
    sparse = dense = 0
    for run in range(len(points)):
        for traces in intensities[run]:
            tallest, height = 0, 0.0
            for j in transitions:
                own = tallest_of(traces[j])
                if own > height:
                    tallest, height = j, own
            trace, upper, bends = traces[tallest][: points[run]], 0, 0
            for t in range(1, len(trace) - 1 if height else 0):
                if trace[t] > height / 2:
                    upper, bends = upper + 1, bends + _is_bent(trace, t)
            # A scan that falls between two points bends both.
            is_few = 0 < bends / 2 * _POINTS_PER_SPARSE_SCAN < upper
            sparse, dense = sparse + is_few, dense + (upper > 0 and not is_few)
    return sparse, dense


@inlined
def _is_bent(trace: Floats, t: int) -> bool:
    before, after = trace[t] - trace[t - 1], trace[t + 1] - trace[t]
    return abs(after - before) > _ROUNDING + _MIN_BEND * min(abs(before), abs(after))


@inlined
def scans_in(trace: Floats, start: int, end: int) -> int:
    """The points of a peak, less those that were only interpolated between scans."""
    straight = 0
    for t in range(start + 1, end):
        is_sloping = abs(trace[t + 1] - trace[t - 1]) > 10 * _ROUNDING
        straight += is_sloping and not _is_bent(trace, t)
    return end - start + 1 - straight
