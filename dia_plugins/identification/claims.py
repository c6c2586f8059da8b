"""A peak speaks for one peptide: the best that has it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.confidence.qvalues import competition_q_values
from dia_plugins.identification.evidence import Evidence
from dia_plugins.scans import ENVELOPE_MZ, Window

# Of a candidate's surprise: what one better candidate may have, and what all must leave
_MAX_SHARED, _MIN_FREE = 2 / 3, 0.25
_PASSES = 4  # a candidate that loses gives up its own claims
_CLAIMING_Q, _MIN_CLAIMING = 0.3, 50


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

        One goes if a single better one has most of its surprise, or if little is left. A weak
        peptide that loses its short ions to many tall ones stays, and is scored on the rest.
        """
        ions, rank = self.evidence.ions, np.argsort(np.argsort(-scores, kind="stable"))
        claimed, claimant = self._shared(rank, may_claim)
        cells = ions["surprise"][claimed], (ions["owner"][claimed], claimant)
        lost = sparse.csr_array(cells, (len(scores), len(scores))).tocoo()
        total = self.evidence.total
        surprise = total(ions["surprise"])
        is_most = lost.data > _MAX_SHARED * surprise[lost.row]
        stays = np.ones(len(scores), bool)
        for _ in range(_PASSES):
            is_free = np.ones(len(ions), bool)
            is_free[claimed[stays[claimant]]] = False
            is_relative = (
                np.bincount(lost.row[is_most & stays[lost.col]], minlength=len(scores)) > 0
            )
            stays = ~is_relative & (total(ions["surprise"] * is_free) >= _MIN_FREE * surprise)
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
