"""How densely traces were scanned, and so which MS level can be quantified."""

import numpy as np

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.blocks import Analyte
from dia_plugins.data.compiled import compiled, inlined, tallest_of

_ROUNDING = 2.0  # the most that rounding to whole numbers bends a straight line
_MIN_BEND = 0.01  # of the slope; single precision in the times bends it by less
_POINTS_PER_SPARSE_SCAN = 4


@compiled
def is_measured(traces: Analyte) -> Bools:
    """(transition,) in any run and label."""
    found = np.zeros(len(traces.ions), np.bool_)
    for (_, _, j), exists in np.ndenumerate(traces.measured):
        found[j] |= exists
    return found


@compiled
def quantifiable(traces: Analyte) -> Bools:
    """(transition,) the measured traces of the level that is quantified, without reporter ions.

    That is MS2, unless there are no fragments, the document says MS1, or the fragments are as
    sparse as those of DDA.
    """
    measured, level = is_measured(traces), traces.ms_level
    ms1, fragments = measured.copy(), measured.copy()
    for j, ion in enumerate(traces.ions):
        ms1[j] &= ion.is_ms1
        fragments[j] &= not (ion.is_ms1 or ion.is_reporter)
    if not fragments.any():
        return ms1 if ms1.any() else measured
    is_on_ms1 = ms1.any() and (level == 1 or (level == 0 and is_sparse(traces, fragments)))
    return ms1 if is_on_ms1 else fragments


@compiled
def usable_fragments(traces: Analyte, quantitative: Bools) -> Bools:
    """The quantitative traces of the level that is quantified, else all of that level."""
    offered = quantifiable(traces)
    flagged = offered & quantitative
    return flagged if flagged.any() else offered


@compiled
def is_sparse(traces: Analyte, transitions: Bools) -> bool:
    """Whether most of these chromatograms are straight lines between a few scans.

    Each label of each run is judged by the upper half of its tallest trace.
    """
    sparse = dense = 0
    for run, points in enumerate(traces.points):
        for of_label in traces.intensities[run]:
            tallest, height = 0, 0.0
            for j in range(len(transitions)):
                own = tallest_of(of_label[j]) * transitions[j]
                if own > height:
                    tallest, height = j, own
            trace, upper, bends = of_label[tallest][:points], 0, 0
            for t in range(1, len(trace) - 1 if height else 0):
                if trace[t] > height / 2:
                    upper, bends = upper + 1, bends + _is_bent(trace, t)
            # A scan that falls between two points bends both.
            is_few = 0 < bends / 2 * _POINTS_PER_SPARSE_SCAN < upper
            sparse, dense = sparse + is_few, dense + (upper > 0 and not is_few)
    return sparse > dense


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
