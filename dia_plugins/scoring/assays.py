"""What each precursor's assay offers for scoring, and how much of that targets and decoys share."""

import math
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Ints, Records
from dia_plugins.data.compiled import compiled
from dia_plugins.data.traces import ISOTOPE_IONS, Traces
from dia_plugins.peaks.labels import shared_between_labels
from dia_plugins.peaks.observations import usable_library
from dia_plugins.peaks.sampling import quantifiable
from dia_plugins.scoring.balance import Comparison, differs

# What can be left out of scoring, with its name for the user. Each is a count, or 0 or 1.
PARTS = {
    "fragments": "fragments",
    "library": "library intensities",
    "prediction": "predicted times",
    "mass_errors": "mass errors",
    "ms1": "true MS1 traces",
    "partner": "other labels",
}
# One row per precursor. With `keeps_best`, it gives up the fragments that look worst.
ASSAY = np.dtype([(name, np.int32) for name in (*PARTS, "keeps_best")])


class Matching(NamedTuple):
    assays: Records
    reduced: dict[str, int]  # for each of PARTS, the precursors that are scored with less of it


def scorable_fragments(traces: Traces) -> Bools:
    """(label, transition) every measured fragment, whatever its Quantitative flag.

    A trace that two labels share is left out, since a standard would vouch through it. MS1 traces
    stand in where they are what is quantified.
    """
    scorable = traces.in_any_run.copy()
    _narrow(scorable, quantifiable(traces), shared_between_labels(traces))
    return scorable


@compiled
def _narrow(measured: Bools, is_fragment: Bools, is_shared: Bools) -> None:
    """To each label's fragments, and to those that are its own, as far as it has any."""
    for own in measured:
        fragments = unshared = 0
        for j in range(len(own)):
            fragments += own[j] and is_fragment[j]
            unshared += own[j] and is_fragment[j] and not is_shared[j]
        for j in range(len(own) if fragments else 0):
            own[j] &= is_fragment[j] and not (unshared and is_shared[j])


def best_looking(traces: Traces, label: int, fragments: Ints, count: int) -> Ints:
    """Those that an analyst would keep: the most like the others' sum, within the input's peaks."""
    start, end = traces.input_indices[:, label].T[..., None]
    point = np.arange(traces.intensities.shape[3])
    is_shown = ((start <= point) & (point <= end)) | (start < 0)
    own = traces.intensities[:, label, fragments].astype(float) * is_shown[:, None]
    others = own.sum(1, keepdims=True) - own
    lengths = np.linalg.norm(own, axis=2) * np.linalg.norm(others, axis=2)
    likeness = ((own * others).sum(2) / np.maximum(lengths, 1e-30)).sum(0)
    return np.sort(fragments[np.argsort(-likeness, kind="stable")[:count]])


def isotope_traces(traces: Traces, label: int, fragments: Bools) -> Ints:
    """The monoisotopic trace and the next two, unless they stand in for the fragments."""
    offered = traces.in_any_run[label] & ~fragments
    found = [traces.ions.index(ion) for ion in ISOTOPE_IONS if ion in traces.ions]
    return np.array([j for j in found if offered[j]], np.int64)


def assays_of(traces: Traces) -> Records:
    """One row of ASSAY for each label; zeros for a label without chromatograms."""
    assays = np.zeros(len(traces.is_heavy), ASSAY)
    measured = np.logical_or.reduce(traces.in_any_run, 1)
    errors = traces.mass_errors_ppm
    for label, fragments in enumerate(scorable_fragments(traces)):
        if measured[label]:
            assays[label] = (
                np.count_nonzero(fragments),
                np.count_nonzero(usable_library(traces.library, fragments)) > 0,
                math.isfinite(traces.predicted_min),
                errors is not None,
                len(isotope_traces(traces, label, fragments)),
                np.count_nonzero(measured) > 1,
                False,
            )
    return assays


def match_assays(assays: Records, comparisons: list[Comparison], seed: int) -> Matching:
    """Take from the richer side until targets and decoys have each part equally often.

    For a part that differs by more than chance, targets and decoys are ranked by how much of it
    they have, and each keeps no more than the other side has at the same rank. Decoys that are
    borrowed from another label stay as they are.

    Targets may have lost their fragments for how those looked, and what is then left of an absent
    one co-elutes too well. So decoys lose theirs in that way too.
    """
    matched, rng = assays.copy(), np.random.default_rng(seed)
    for comparison in comparisons:
        targets, decoys = map(rng.permutation, (comparison.targets, comparison.decoys))
        for name in PARTS:
            amounts = matched[name][targets], matched[name][decoys]
            if differs(*amounts):
                matched[name][targets] = _no_more_than(*amounts)
                if comparison.has_own_decoys:
                    matched[name][decoys] = _no_more_than(*amounts[::-1])
        matched["keeps_best"][decoys] = matched["fragments"][decoys] < assays["fragments"][decoys]
    reduced = {words: int((matched[name] < assays[name]).sum()) for name, words in PARTS.items()}
    return Matching(matched, {words: count for words, count in reduced.items() if count})


def _no_more_than(own: Ints, other: Ints) -> Ints:
    rank = np.argsort(np.argsort(own, kind="stable"))
    return np.minimum(own, np.sort(other)[(2 * rank + 1) * len(other) // (2 * len(own))])
