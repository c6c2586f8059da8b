"""Find precursors whose peak is only another precursor's fragments (Demichev et al. 2020)."""

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.compiled import compiled


@compiled
def find_borrowers(
    order: Ints,
    run: Ints,
    apex_min: Floats,
    score: Floats,
    peptide: Ints,
    precursor_mz: Floats,
    top_mz: Floats,
    correlation: Floats,
    same_time_min: float,
    isolation_mz: float,
    tolerance_ppm: float,
) -> Bools:
    """`order` sorts the peaks by run and apex. Decoys lend and borrow exactly as targets do.

    A peak borrows if a better one, at its time and near its precursor m/z, has fragments that it
    co-elutes with, and its other fragments reach no more than half of a perfect score.
    """
    borrows = np.zeros(len(order), np.bool_)
    for n in range(len(order)):
        for k in range(n + 1, len(order)):
            one, other = order[n], order[k]
            if run[other] != run[one] or apex_min[other] - apex_min[one] > same_time_min:
                break
            near = abs(precursor_mz[one] - precursor_mz[other]) <= isolation_mz
            if near and peptide[one] != peptide[other] and score[one] != score[other]:
                weak, strong = (one, other) if score[one] < score[other] else (other, one)
                borrows[weak] |= _borrows(
                    top_mz[weak], correlation[weak], top_mz[strong], tolerance_ppm
                )
    return borrows


@compiled
def _borrows(mz: Floats, correlation: Floats, lender_mz: Floats, tolerance_ppm: float) -> bool:
    shared = own = perfect = 0.0
    for j in range(len(mz)):
        is_shared, reach = False, mz[j] * tolerance_ppm * 1e-6
        for lent in lender_mz:
            is_shared |= abs(mz[j] - lent) <= reach or abs(mz[j] - lent - ISOTOPE_DA) <= reach
        shared, own = shared + is_shared * correlation[j], own + (not is_shared) * correlation[j]
        perfect += np.isfinite(mz[j])
    return shared > 0 and own <= perfect / 2
