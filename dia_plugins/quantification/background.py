"""Cut a precursor's peaks out of its traces, above the background that lies beside them."""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, where
from dia_plugins.peaks.baselines import background


class Cutouts(NamedTuple):
    """One precursor's peaks, each from its first point and padded with zeros."""

    signal: Floats  # (peak, fragment, point) above the background; noise can make it negative
    variance: Floats  # (peak, fragment) of the background
    noise: Floats  # (peak, fragment) an SD, which allows for what a detector's threshold hides
    is_measured: Bools  # (peak, fragment)
    points: Ints  # (peak,) within the boundaries
    step_min: Floats  # (peak,)


class Label(NamedTuple):
    """One label's chromatograms in all runs."""

    intensities: Floats  # (run, label, transition, point) of the whole analyte
    noise: Floats  # (run, label, transition)
    is_measured: Bools  # (run, label, transition) and quantitative
    boundary_indices: Ints  # (run, label, 2)
    points: Ints  # (run,)
    step_min: Floats
    number: int


@compiled
def peaks_and_fragments(label: Label) -> tuple[Ints, Ints]:
    """The runs that have a peak with some fragment, and the fragments that any of those has."""
    runs, _, transitions = label.is_measured.shape
    has_peak, is_used = np.zeros(runs, np.bool_), np.zeros(transitions, np.bool_)
    for run in range(runs):
        for j in range(transitions if label.boundary_indices[run, label.number, 0] >= 0 else 0):
            if label.is_measured[run, label.number, j]:
                has_peak[run] = is_used[j] = True
    return where(has_peak), where(is_used)


@compiled
def cut_out(label: Label, runs: Ints, fragments: Ints) -> Cutouts:
    boundary_indices, shape, widest = (
        label.boundary_indices[:, label.number],
        (len(runs), len(fragments)),
        0,
    )
    for run in runs:
        widest = max(widest, boundary_indices[run, 1] - boundary_indices[run, 0] + 1)
    cut = Cutouts(
        signal=np.zeros((len(runs), len(fragments), widest)),
        variance=np.empty(shape),
        noise=np.empty(shape),
        is_measured=np.empty(shape, np.bool_),
        points=np.empty(len(runs), np.int64),
        step_min=np.empty(len(runs)),
    )
    work = np.empty(widest)
    for n, run in enumerate(runs):
        start, end = boundary_indices[run, 0], boundary_indices[run, 1]
        cut.points[n], cut.step_min[n] = end - start + 1, label.step_min[run]
        for i, j in enumerate(fragments):
            at = run, label.number, j
            trace = label.intensities[at][: label.points[run]]
            cut.is_measured[n, i], cut.noise[n, i] = label.is_measured[at], label.noise[at]
            level, cut.variance[n, i] = background(trace, start, end, label.noise[at], work)
            for t in range(cut.points[n]):
                cut.signal[n, i, t] = trace[start + t] - level
    return cut
