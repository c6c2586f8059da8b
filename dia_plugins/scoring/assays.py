"""What each precursor's assay offers for scoring, and how much of that targets and decoys share."""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Ints, Records
from dia_plugins.data.blocks import Analyte, TraceBlock, analyte_of, has_trace
from dia_plugins.data.compiled import compiled, cosine, order_of, where
from dia_plugins.data.traces import ISOTOPE_IONS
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
_ISOTOPES = len(ISOTOPE_IONS)


class Matching(NamedTuple):
    assays: Records
    reduced: dict[str, int]  # for each of PARTS, the precursors that are scored with less of it


@compiled
def scorable_fragments(traces: Analyte, label: int) -> Bools:
    """(transition,) every measured fragment, whatever its Quantitative flag.

    A trace that two labels share is left out, since a standard would vouch through it. MS1 traces
    stand in where they are what is quantified.
    """
    scorable = has_trace(traces, label)
    for wanted in (quantifiable(traces), ~shared_between_labels(traces, False)):
        if not (scorable & wanted).any():
            break
        scorable &= wanted
    return scorable


@compiled
def best_looking(traces: Analyte, label: int, fragments: Ints, count: int) -> Ints:
    """Those that an analyst would keep: the most like the others' sum, within the input's peaks."""
    unlikeness = np.zeros(len(fragments))
    for run, own in enumerate(traces.intensities[:, label]):
        start, end = traces.input_indices[run, label]
        start, stop = (start, end + 1) if start >= 0 else (0, own.shape[1])
        total, others = np.zeros(stop - start), np.empty(stop - start)
        for j in fragments:
            for t in range(len(total)):
                total[t] += own[j, start + t]
        for i, j in enumerate(fragments):
            for t in range(len(total)):
                others[t] = total[t] - own[j, start + t]
            unlikeness[i] -= cosine(own[j][start:stop], others)
    is_kept = np.zeros(len(traces.ions), np.bool_)
    for place in order_of(unlikeness)[:count]:
        is_kept[fragments[place]] = True
    return where(is_kept)


@compiled
def isotope_traces(traces: Analyte, label: int, fragments: Bools) -> Ints:
    """The monoisotopic trace and the next two, unless they stand in for the fragments."""
    found, count, exists = np.empty(_ISOTOPES, np.int64), 0, has_trace(traces, label)
    for isotope in range(_ISOTOPES):
        for j, ion in enumerate(traces.ions):
            if ion.isotope == isotope:
                found[count] = j
                count += exists[j] and not fragments[j]
                break
    return found[:count]


@compiled
def fill_assays(block: TraceBlock, first_precursor: Ints, assays: Records) -> None:
    """A row of ASSAY for each label. That of a label without chromatograms is left as it is."""
    for n in range(len(block.heads)):
        traces, labels = analyte_of(block, n), 0
        own = assays[first_precursor[traces.number] :]
        for label in range(len(traces.is_heavy)):
            labels += int(has_trace(traces, label).any())
        for label in range(len(traces.is_heavy)):
            fragments, assay = scorable_fragments(traces, label), own[label]
            if fragments.any():
                assay.fragments, assay.partner = fragments.sum(), labels > 1
                assay.library = usable_library(traces.library, fragments).max() > 0
                assay.prediction = np.isfinite(traces.predicted_min)
                assay.mass_errors = len(traces.mass_errors_ppm) > 0
                assay.ms1 = len(isotope_traces(traces, label, fragments))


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
