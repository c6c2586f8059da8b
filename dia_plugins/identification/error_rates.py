"""Identified precursors, with the q-values of their peptides and protein groups."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Records
from dia_plugins.identification.evidence import Candidate
from dia_plugins.scoring.protein_groups import SHARED, group_peptides
from dia_plugins.scoring.qvalues import competition_q_values

_GROUPED_Q = 0.05


class Identification(NamedTuple):
    match: Candidate
    proteins: tuple[str, ...]  # of a decoy, those of its target
    score: float
    q_value: float
    ions: Records  # of FOUND_ION; those that no better peptide has claimed
    peptide_q_value: float = np.nan
    protein_group: str = SHARED  # also where the precursor is too doubtful to be grouped
    protein_q_value: float = np.nan


def with_higher_levels(found: Sequence[Identification], fdr: float) -> list[Identification]:
    """Of precursors in falling order of score. A peptide or a group has the score of its best.

    Targets and decoys are grouped apart and alike, from the precursors that pass `fdr` or 5%.
    A group then competes with its own decoy (Savitski et al. 2015). Shared peptides do not count.
    """
    peptides = [(one.match.peptide.leucine_form, one.match.peptide.modifications) for one in found]
    groups = [SHARED] * len(found)
    for kind in (False, True):
        rows = [
            row
            for row, one in enumerate(found)
            if one.match.is_decoy == kind and one.q_value <= max(fdr, _GROUPED_Q)
        ]
        group_of = group_peptides({peptides[row][0]: found[row].proteins for row in rows})
        for row in rows:
            groups[row] = group_of[peptides[row][0]]
    of_peptide, of_group = _q_values(found, peptides), _q_values(found, groups)
    return [
        one._replace(peptide_q_value=peptide_q, protein_group=group, protein_q_value=group_q)
        for one, peptide_q, group, group_q in zip(found, of_peptide, groups, of_group, strict=True)
    ]


def _q_values(found: Sequence[Identification], keys: Sequence[Hashable]) -> list[float]:
    """Each gets that of the first with its key, or 1 if that is of the other kind."""
    best: dict[Hashable, Identification] = {}
    for key, one in zip(keys, found, strict=True):
        if key != SHARED:
            best.setdefault(key, one)
    if not best:
        return [np.nan] * len(found)
    is_decoy = np.array([one.match.is_decoy for one in best.values()])
    q = competition_q_values(np.array([one.score for one in best.values()]), is_decoy)
    q_of = dict(zip(zip(best, is_decoy.tolist(), strict=True), q.tolist(), strict=True))
    return [
        np.nan if key == SHARED else q_of.get((key, one.match.is_decoy), 1.0)
        for key, one in zip(keys, found, strict=True)
    ]
