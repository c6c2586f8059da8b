"""Find precursors whose peak is only another precursor's fragments (Demichev et al. 2020)."""

from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled
from dia_plugins.data.tables import declare
from dia_plugins.peaks.tuning import TOP
from dia_plugins.scoring import tuning

# The chosen candidate of a peak; its score is NaN if there is none.
CHOSEN = declare(
    precursor=np.int32,
    run=np.int32,
    apex_min=np.float32,
    score=np.float32,
    correlation=(np.float32, TOP),  # of its top fragments with its elution profile
    has_lost=bool,  # its centroids, to a better precursor of a search
)
_BEYOND_ANY_MZ = 1e5


class TopFragments(NamedTuple):
    """Each array has a row for each precursor."""

    peptide: Ints
    mz: Floats
    fragment_mz: Floats  # (precursor, TOP); NaN where it has fewer


class Tolerances(NamedTuple):
    time_min: float  # between the apexes of one peak
    isolation_mz: float
    fragment_ppm: float


def has_lost_centroids(features: Records) -> Bools:
    """The published test on the centroids themselves, which only a search has seen.

    A faint peptide beside a tall one would fail it too. It is let off if it shares one fragment,
    or if the centroids that are left to it make a good match by themselves.
    """
    shared = features["shared_coelution"]
    is_neighbour = (shared < tuning.ONE_FRAGMENT) & (
        features["free_share"] >= tuning.MIN_FREE_SHARE
    )
    is_neighbour |= features["match"] >= tuning.GOOD_MATCH
    return (shared > 0) & (features["own_coelution"] <= TOP / 2) & ~is_neighbour


def find_shared_fragments(
    chosen: Records, precursors: TopFragments, tolerances: Tolerances
) -> Bools:
    """(peak,) Decoys lend and borrow exactly as targets do.

    A peak borrows if a better one, at its time and near its precursor m/z, has fragments that it
    co-elutes with, and its other fragments reach no more than half of a perfect score. Fragments
    are looked up by time and m/z, so only peaks that share one are ever compared.
    """
    has_shared_fragments, order = (
        np.zeros(len(chosen), bool),
        np.argsort(chosen["run"], kind="stable"),
    )
    for rows in np.split(order, np.bincount(chosen["run"]).cumsum()[:-1]):
        rows = rows[~np.isnan(chosen["score"][rows])]
        peaks = chosen[rows]
        own = TopFragments(*(column[peaks["precursor"]] for column in precursors))
        window = np.floor(peaks["apex_min"].astype(float) / max(tolerances.time_min, 1e-3))
        keys = (window[:, None] * _BEYOND_ANY_MZ + own.fragment_mz).ravel()
        index = np.argsort(keys)[: np.isfinite(keys).sum()]
        has_shared_fragments[rows] = _find_in_run(peaks, own, keys[index], index // TOP, tolerances)
    return has_shared_fragments


@compiled
def _find_in_run(
    peaks: Records, own: TopFragments, keys: Floats, owner: Ints, tolerances: Tolerances
) -> Bools:
    """`keys` are the rising time windows and m/z of all fragments, and `owner` has their peaks."""
    has_shared_fragments = np.zeros(len(peaks), np.bool_)
    widest_mz = (keys % _BEYOND_ANY_MZ).max() * tolerances.fragment_ppm * 1e-6 if len(keys) else 0.0
    # A lender's fragment, or its first isotope, is in this time window or in a neighbouring one.
    for offset in (-_BEYOND_ANY_MZ, 0.0, _BEYOND_ANY_MZ):
        for shift in (offset, offset - ISOTOPE_DA):
            first = 0
            for fragment in range(len(keys)):
                weak, wanted = owner[fragment], keys[fragment] + shift
                while first < len(keys) and keys[first] < wanted - widest_mz:
                    first += 1
                for other in range(first, len(keys)):
                    if has_shared_fragments[weak] or keys[other] > wanted + widest_mz:
                        break
                    has_shared_fragments[weak] = _shares_fragments(
                        peaks, own, weak, owner[other], tolerances
                    )
    return has_shared_fragments


@compiled
def _shares_fragments(
    peaks: Records, own: TopFragments, weak: int, strong: int, limits: Tolerances
) -> bool:
    if not (
        peaks[weak]["score"] < peaks[strong]["score"]
        and own.peptide[weak] != own.peptide[strong]
        and abs(peaks[weak]["apex_min"] - peaks[strong]["apex_min"]) <= limits.time_min
        and abs(own.mz[weak] - own.mz[strong]) <= limits.isolation_mz
    ):
        return False
    shared = unshared = perfect = 0.0
    for j in range(TOP):
        mz, correlation = own.fragment_mz[weak, j], peaks[weak]["correlation"][j]
        is_shared, reach = False, mz * limits.fragment_ppm * 1e-6
        for lent in own.fragment_mz[strong]:
            is_shared |= abs(mz - lent) <= reach or abs(mz - lent - ISOTOPE_DA) <= reach
        shared += is_shared * correlation
        unshared += (not is_shared) * correlation
        perfect += np.isfinite(mz)
    return shared > 0 and unshared <= perfect / 2
