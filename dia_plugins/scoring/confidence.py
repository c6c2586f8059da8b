"""q-values of precursors, peptides and proteins, in each run and over the study."""

from collections import defaultdict
from itertools import cycle
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.identities import Identities
from dia_plugins.qvalues import error_probabilities, favoured_q_values, group_q_values, q_values
from dia_plugins.results import CONFIDENCE, blank
from dia_plugins.scoring.classify import Choice
from dia_plugins.scoring.settings import ScoringSettings

_LENIENT_Q = 0.1
_LEAST_ABSENT = 0.25
_MIN_TO_FAVOUR = 100
_SEEN_BONUS = 1.0  # in SDs of the decoys


class Entrapment(NamedTuple):
    nominal: float
    accepted: int  # targets, with the entrapment hits
    entrapped: int
    estimated_fdr: float


class Places(NamedTuple):
    """Whose each chosen peak is."""

    analyte: Ints
    label: Ints
    run: Ints


def assess(
    choice: Choice,
    places: Places,
    identities: Identities,
    settings: ScoringSettings,
    count_absent: bool,
) -> Records:
    """One row of CONFIDENCE per chosen peak. Each q-value rests on its own level's decoys.

    `count_absent` allows for the targets that are truly present. That needs decoys that took the
    very steps of the targets, which is known only where we picked the peaks ourselves.
    """
    (analyte, label, run), scores = places, choice.scores
    least = _LEAST_ABSENT if count_absent and not settings.assume_all_absent else 1.0
    result, is_decoy = blank(CONFIDENCE, len(scores)), identities.is_decoy[analyte]
    result["score"], result["borrows"] = scores, choice.borrows
    # A standard points to a place for its light form in every run, which no decoy can mirror.
    is_labelled = np.isin(analyte, analyte[label > 0])
    study_scores = scores + choice.agreement * ~is_labelled
    peptide, protein = identities.peptide[analyte], _proteins(identities, settings.seed)[analyte]

    def fill_groups(rows: Ints, scores: Floats, prefix: str) -> None:
        decoy, unique = is_decoy[rows], np.where(protein[rows] >= 0, scores[rows], np.nan)
        result[f"{prefix}peptide_q"][rows] = group_q_values(
            scores[rows], decoy, peptide[rows], least
        )
        # Decoy proteins are our own making, so they get no allowance.
        result[f"{prefix}protein_q"][rows] = group_q_values(unique, decoy, protein[rows])

    fill_groups(np.arange(len(scores)), study_scores, "")
    for rows in _split(np.arange(len(scores)), run):
        fill_groups(rows, scores, "run_")
    # Standards are nearly all present, and would hide false light forms among them.
    apart = all(is_decoy[label == number].any() for number in np.unique(label))
    for rows in _split(np.arange(len(scores)), label * apart):
        own, decoy = study_scores[rows], is_decoy[rows]
        precursor = analyte[rows] * (label.max() + 1) + label[rows]
        result["study_q"][rows] = q = group_q_values(own, decoy, precursor, least)
        result["identified"][rows] = _passes(own, decoy, q, settings.fdr)
        result["error_probability"][rows] = error_probabilities(scores[rows], decoy, least)
        result["seen_elsewhere"][rows] = _seen_elsewhere(own, precursor, q <= settings.fdr)
        for within in _split(rows, run[rows]):
            in_run = scores[within], is_decoy[within]
            result["run_q"][within] = q = _run_q(*in_run, result["seen_elsewhere"][within], least)
            result["detected"][within] = _passes(*in_run, q, settings.fdr)
    return result


def _run_q(scores: Floats, is_decoy: Bools, seen_elsewhere: Bools, least: float) -> Floats:
    if least < 1 and min(is_decoy.sum(), (seen_elsewhere & ~is_decoy).sum()) >= _MIN_TO_FAVOUR:
        return favoured_q_values(scores, is_decoy, seen_elsewhere, _SEEN_BONUS, least)
    return q_values(scores, is_decoy, least)


def _split(rows: Ints, keys: Ints) -> list[Ints]:
    order = np.argsort(keys, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1)


def _seen_elsewhere(scores: Floats, precursor: Ints, is_identified: Bools) -> Bools:
    """Whether another run alone scores as well as the least of the identified precursors."""
    best = np.full(precursor.max() + 1, -np.inf)
    np.maximum.at(best, precursor, scores)
    enough = scores >= best[precursor[is_identified]].min(initial=np.inf)
    return np.bincount(precursor, enough)[precursor] > enough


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
        for made, size in enumerate(cycle(rng.permutation(sizes[sizes > 0]))):
            if len(dealt) >= len(decoys):
                break
            dealt += [made] * size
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
