"""What the runs say of candidate peptides. A peak counts only for the best one that matches it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from dia_plugins.chemistry.ladders import Ladders, Peptide
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.scans import ENVELOPE_MZ, Window
from dia_plugins.identification.spectra import NO_COMPONENT
from dia_plugins.scoring.qvalues import competition_q_values

# A b or y ion that has signal at its candidate's apex
FOUND_ION = np.dtype(
    [
        ("owner", "i4"),
        ("place", "i2"),  # among all ions of the candidate
        ("is_y", "?"),
        ("ordinal", "i1"),
        ("charge", "i1"),
        ("mz", "f8"),
        ("height", "f4"),
        ("significance", "f4"),  # -log of the chance of so tall a peak, lessened by its mass error
        ("error_ppm", "f4"),
        ("coelution", "f4"),  # correlation with the candidate's other ions, over all scans
        ("run_agreement", "f4"),  # the same over the runs' heights
        ("peak_likeness", "f4"),  # correlation with a Gaussian peak
        ("next_isotope", "f4"),  # its height, over this one's
        ("shadow", "f4"),  # the same for a lighter peak, of which this would be an isotope; to 1
        ("in_component", "?"),
    ]
)

# Of a candidate's significance: what one better candidate may have, and what all must leave
_MAX_SHARED, _MIN_FREE = 2 / 3, 0.25
_PASSES = 4  # a candidate that loses gives up its own claims
_CLAIMING_Q, _MIN_CLAIMING = 0.3, 50


class Candidate(NamedTuple):
    peptide: Peptide
    charge: int
    is_decoy: bool
    hyperscore: float
    window_number: int
    time_s: float  # on the common scale
    component: int = NO_COMPONENT  # that holds most of its ions
    best_run: int = 0

    @property
    def precursor(self) -> tuple[object, ...]:
        """What no spectrum could tell apart."""
        return self.peptide.leucine_form, self.peptide.modifications, self.charge, self.is_decoy


class Evidence(NamedTuple):
    candidates: list[Candidate]
    features: dict[str, Floats]  # (candidate,) those that do not follow from the ions
    ions: Records  # of FOUND_ION, by owner and place

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        firsts = np.cumsum([0, *(len(one.candidates) for one in parts)])[:-1]
        ions = np.concatenate([np.zeros(0, FOUND_ION), *(one.ions for one in parts)])
        ions["owner"] += firsts.repeat([len(one.ions) for one in parts])
        names = parts[0].features if parts else ()
        features = {name: np.concatenate([one.features[name] for one in parts]) for name in names}
        return cls([one for part in parts for one in part.candidates], features, ions)

    def where(self, is_kept: Bools) -> Self:
        ions = self.ions[is_kept[self.ions["owner"]]]
        ions["owner"] = (is_kept.cumsum() - 1)[ions["owner"]]
        candidates = [self.candidates[row] for row in np.flatnonzero(is_kept)]
        return type(self)(candidates, {n: own[is_kept] for n, own in self.features.items()}, ions)

    def total(self, of_ions: Floats | Bools) -> Floats:
        """(candidate,)"""
        return np.bincount(self.ions["owner"], of_ions, len(self.candidates)).astype(np.float64)

    def ladders(self, rows: Ints) -> Ladders:
        return ladders_of([self.candidates[row] for row in rows])


def ladders_of(candidates: Sequence[Candidate]) -> Ladders:
    return Ladders.of([one.peptide for one in candidates], [one.charge for one in candidates])


def fragment_features(evidence: Evidence, is_free: Bools) -> dict[str, Floats]:
    """Sums over the ions that no better candidate has claimed. Roots keep their tails short."""
    ions, total = evidence.ions, evidence.total
    significance = ions["significance"] * is_free
    shadow, all_significance = ions["shadow"], total(significance) + 1e-9
    own = significance / (1 + 2 * shadow)
    is_single, coelution = ions["charge"] == 1, np.maximum(ions["coelution"], 0)
    sums = {
        "y_ions": total(own * (is_single & ions["is_y"])),
        "b_ions": total(own * (is_single & ~ions["is_y"])),
        "double_ions": total(own * ~is_single),
        "consecutive_ions": _consecutive(evidence, significance),
        "coeluting": total(own * coelution),
        "coeluting_count": total(is_free * coelution**2),
        "peak_like": total(own * np.maximum(ions["peak_likeness"], 0)),
        "agreeing_between_runs": total(own * np.maximum(ions["run_agreement"], 0)),
        "in_component": total(significance * ions["in_component"]),
    }
    has_isotope = (ions["next_isotope"] > 0.1) & (ions["next_isotope"] < 1.5)
    context = {"mass_error": abs(ions["error_ppm"]), "shadow": shadow, "has_isotope": has_isotope}
    return (
        {name: np.sqrt(values) for name, values in sums.items()}
        | {
            name: total(significance * values) / all_significance
            for name, values in context.items()
        }
        | {"free_share": all_significance / (total(ions["significance"]) + 1e-9)}
    )


def prefilter_score(evidence: Evidence, is_free: Bools) -> Floats:
    """A fixed score, good enough to tell which candidates to keep for the trained one."""
    found = fragment_features(evidence, is_free)
    weights = {"y_ions": 4, "b_ions": 2, "double_ions": 1, "coeluting": 4, "consecutive_ions": 4}
    length = np.array([len(one.peptide.residues) for one in evidence.candidates])
    return sum(weight * found[name] ** 2 for name, weight in weights.items()) / np.sqrt(length)


def _consecutive(evidence: Evidence, significance: Floats) -> Floats:
    """The lesser significance of each two ions that are one residue apart."""
    ions = evidence.ions
    series = 4 * ions["owner"].astype(np.int64) + 2 * ions["is_y"] + ions["charge"] - 1
    key = 128 * series + ions["ordinal"]
    order, paired = np.argsort(key), np.zeros(len(key))
    lesser = np.minimum(significance[order[:-1]], significance[order[1:]])
    paired[order[:-1]] = lesser * (np.diff(key[order]) == 1)
    return evidence.total(paired)


class Ranking(NamedTuple):
    rows: Ints  # the best candidate of each precursor that has peaks of its own; the best first
    q_values: Floats  # of those rows
    is_free: Bools  # (ion,) not claimed by a better candidate


@dataclass(frozen=True)
class Competition:
    """Among targets and decoys alike. Labels only set how far down the list peaks are claimed."""

    evidence: Evidence
    windows: Sequence[Window]
    fwhm_s: float
    tolerance_ppm: float

    @cached_property
    def is_decoy(self) -> Bools:
        return np.array([one.is_decoy for one in self.evidence.candidates], bool)

    def rank(self, scores: Floats) -> Ranking:
        """Over the precursors that stay, q = the lowest (decoys + 1) / targets at or below a score.

        So several peptides may share a spectrum, but a relative of a true one is not counted.
        """
        order = np.argsort(-scores, kind="stable")
        rows, q = self._best(order, scores)
        last = rows[: max((q <= _CLAIMING_Q).sum(), _MIN_CLAIMING)][-1]
        is_free, stays = self.claims(scores, scores >= scores[last])
        return Ranking(*self._best(order[stays[order]], scores), is_free)

    def claims(self, scores: Floats, may_claim: Bools) -> tuple[Bools, Bools]:
        """Which ions no better candidate has, and which candidates stay.

        One goes if a single better one has most of its significance, or if little is left. A weak
        peptide that loses its short ions to many tall ones stays, and is scored on the rest.
        """
        ions, rank = self.evidence.ions, np.argsort(np.argsort(-scores, kind="stable"))
        claimed, claimant = self._shared(rank, may_claim)
        cells = ions["significance"][claimed], (ions["owner"][claimed], claimant)
        lost = sparse.csr_array(cells, (len(scores), len(scores))).tocoo()
        total = self.evidence.total
        significance = total(ions["significance"])
        is_most = lost.data > _MAX_SHARED * significance[lost.row]
        stays = np.ones(len(scores), bool)
        for _ in range(_PASSES):
            is_free = np.ones(len(ions), bool)
            is_free[claimed[stays[claimant]]] = False
            is_relative = (
                np.bincount(lost.row[is_most & stays[lost.col]], minlength=len(scores)) > 0
            )
            stays = ~is_relative & (
                total(ions["significance"] * is_free) >= _MIN_FREE * significance
            )
        return is_free, stays

    def _best(self, order: Ints, scores: Floats) -> tuple[Ints, Floats]:
        rows = order[np.sort(np.unique(self._precursor[order], return_index=True)[1])]
        return rows, competition_q_values(scores[rows], self.is_decoy[rows])

    def _shared(self, rank: Ints, may_claim: Bools) -> tuple[Ints, Ints]:
        """The pairs of an ion and a better candidate, of another precursor, that has its peak."""
        owner, tree = self.evidence.ions["owner"], self._tree
        claims = np.flatnonzero(may_claim[owner])
        near = KDTree(tree.data[claims]).sparse_distance_matrix(tree, 1, np.inf, "ndarray")
        ion, claimant, loser = near["j"], owner[claims[near["i"]]], owner[near["j"]]
        low_mz, high_mz = self._window_mz.T
        shared = (rank[claimant] < rank[loser]) & (
            np.maximum(low_mz[claimant], low_mz[loser])
            < np.minimum(high_mz[claimant], high_mz[loser]) + ENVELOPE_MZ
        )
        shared &= self._precursor[claimant] != self._precursor[loser]
        return ion[shared], claimant[shared]

    @cached_property
    def _precursor(self) -> Ints:
        return pd.Series([one.precursor for one in self.evidence.candidates]).factorize()[0]

    @cached_property
    def _window_mz(self) -> Floats:
        return np.array(self.windows)[[one.window_number for one in self.evidence.candidates]]

    @cached_property
    def _tree(self) -> KDTree:
        """The ions, placed so that those which may be one peak are within 1 on every axis."""
        ions, time_s = self.evidence.ions, np.array([c.time_s for c in self.evidence.candidates])
        reach_mz = np.ptp(self._window_mz, axis=1).max() + ENVELOPE_MZ
        places = (
            1e6 * np.log(ions["mz"]) / self.tolerance_ppm,
            time_s[ions["owner"]] / self.fwhm_s,
            self._window_mz.mean(1)[ions["owner"]] / reach_mz,
        )
        return KDTree(np.column_stack(places))
