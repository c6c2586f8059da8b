"""q-values of precursors, peptides and proteins, in each run and over the study."""

from collections import defaultdict
from itertools import cycle
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.identities import Identities
from dia_plugins.qvalues import error_probabilities, group_q_values, q_values
from dia_plugins.results import CONFIDENCE, blank

_LENIENT_Q = 0.1


class Entrapment(NamedTuple):
    nominal: float
    accepted: int  # targets, with the entrapment hits
    entrapped: int
    estimated_fdr: float


def assess(
    scores: Floats,
    analyte: Ints,
    label: Ints,
    run: Ints,
    identities: Identities,
    fdr: float,
    seed: int,
) -> Records:
    """One row of CONFIDENCE per score. Each q-value rests on its own level's decoys alone."""
    result, is_decoy = blank(CONFIDENCE, len(scores)), identities.is_decoy[analyte]
    peptide, protein = identities.peptide[analyte], _proteins(identities, seed)[analyte]
    unique_scores = np.where(protein >= 0, scores, np.nan)
    result["score"], result["error_probability"] = scores, error_probabilities(scores, is_decoy)
    result["study_q"] = group_q_values(
        scores, is_decoy, analyte * (label.max(initial=0) + 1) + label
    )
    result["peptide_q"] = group_q_values(scores, is_decoy, peptide)
    result["protein_q"] = group_q_values(unique_scores, is_decoy, protein)
    order = np.argsort(run, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(run[order])) + 1):
        own, decoy = scores[rows], is_decoy[rows]
        result["run_q"][rows] = q = q_values(own, decoy)
        result["run_peptide_q"][rows] = group_q_values(own, decoy, peptide[rows])
        result["run_protein_q"][rows] = group_q_values(unique_scores[rows], decoy, protein[rows])
        result["detected"][rows] = _passes(own, decoy, q, fdr)
    result["identified"] = _passes(scores, is_decoy, result["study_q"], fdr)
    return result


def _passes(scores: Floats, is_decoy: Bools, q: Floats, fdr: float) -> Bools:
    """Fifty peptides can never show an FDR of 1%, so those above every decoy count too."""
    clear = scores > np.fmax.reduce(scores[is_decoy], initial=-np.inf)
    return (q <= fdr) | (clear & (q <= _LENIENT_Q))


def _proteins(identities: Identities, seed: int) -> Ints:
    """Each analyte's protein; -1 if it is shared. Proteins with the same peptides are one.

    Skyline puts all decoys in one list, so they are dealt into proteins of the targets' sizes: a
    large protein has more chances of a false peptide, and its decoys must have as many.
    """
    peptides_of: dict[str, set[int]] = defaultdict(set)
    for number in np.flatnonzero(~identities.is_decoy):
        for name in identities.proteins[number]:
            peptides_of[name].add(identities.peptide[number])
    distinct: dict[frozenset[int], int] = {}
    merged = {
        name: distinct.setdefault(frozenset(own), len(distinct))
        for name, own in peptides_of.items()
    }
    protein = np.full(len(identities.is_decoy), -1)
    for number in np.flatnonzero(~identities.is_decoy):
        if len(owners := {merged[name] for name in identities.proteins[number]}) == 1:
            protein[number] = owners.pop()

    unique = np.unique(np.stack((protein, identities.peptide))[:, protein >= 0], axis=1)[0]
    sizes = np.bincount(unique)
    decoys, which = np.unique(identities.peptide[identities.is_decoy], return_inverse=True)
    if sizes.any():
        rng, dealt = np.random.default_rng(seed), list[int]()
        for number, size in enumerate(cycle(rng.permutation(sizes[sizes > 0]))):
            if len(dealt) >= len(decoys):
                break
            dealt += [number] * size
        protein[identities.is_decoy] = np.array(dealt, int)[rng.permutation(len(decoys))][which]
    return protein


def check_entrapment(q: Floats, is_entrapment: Bools, nominal: float) -> Entrapment:
    """From targets alone: FDR = entrapped x (1 + others / entrapment targets) / accepted.

    A false hit falls on an entrapment target or on another in the ratio of their numbers. This
    overstates the rate where most other targets are truly present.
    """
    accepted = q <= nominal
    entrapped, count = int((accepted & is_entrapment).sum()), int(accepted.sum())
    rate = entrapped * len(q) / max(is_entrapment.sum(), 1) / max(count, 1)
    return Entrapment(nominal, count, entrapped, float(min(rate, 1)))
