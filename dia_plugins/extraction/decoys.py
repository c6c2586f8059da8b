"""A decoy for each precursor of a library."""

from dataclasses import replace

import numpy as np

from dia_plugins.arrays import Floats, Ints, Records
from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.extraction.library import FIRST_Y, Library

_MIN_NEIGHBOURS, _NEIGHBOURHOODS = 20, 50
_MASSES_PER_DA = 10


def decoys_of(library: Library, analyte: Ints, seed: int) -> Library:
    """The sequences reversed between their ends, with the targets' precursor m/z and intensities.

    A decoy has the retention of another target of like m/z and charge. At that of its own target it
    would have the target's MS1 signal, which an absent target has not. The precursors of one
    `analyte` are its labels, and get the same sequence and retention.
    """
    peptides = library.peptides
    inner = peptides.length[peptides.owner] - 2
    place = inner - peptides.position  # counted from the second residue
    taken = _keys(peptides)
    is_stuck = np.isin(_keys(_rearranged(peptides, place, inner)), taken)
    is_stuck = np.isin(analyte, analyte[is_stuck])
    # Where the reverse is a target, as of a palindrome, the residues also move on by one.
    decoys = _rearranged(peptides, place + is_stuck[peptides.owner], inner)
    ions = library.ions.copy()
    ions["mz"] = decoy_mz(ions, library.owner, peptides, decoys)
    retention = library.retention[_donors(library, analyte, seed)]
    return replace(library, peptides=decoys, retention=retention, ions=ions)


def _rearranged(peptides: Ladders, place: Ints, inner: Ints) -> Ladders:
    is_inner = (peptides.position > 0) & (peptides.position <= inner)
    position = np.where(is_inner, 1 + place % np.maximum(inner, 1), peptides.position)
    source = peptides.first[peptides.owner] + position
    moved = {name: getattr(peptides, name)[source] for name in ("letter", "modification_da")}
    return replace(peptides, **moved)


def _keys(peptides: Ladders) -> Ints:
    """Equal for peptides that no spectrum tells apart."""
    factors = np.random.default_rng(0).integers(1 << 62, size=peptides.length.max())
    masses = np.rint(_MASSES_PER_DA * peptides.residue_da).astype(np.int64)
    return np.add.reduceat(masses * factors[peptides.position], peptides.first)


def decoy_mz(ions: Records, owner: Ints, targets: Ladders, decoys: Ladders) -> Floats:
    """The targets' ions, were they of the decoys. Labels and losses stay as they are."""
    ordinal = ions["ordinal"].astype(np.int64)
    gained_da = np.append(0, (decoys.residue_da - targets.residue_da).cumsum())
    first, stop = targets.first[owner], (targets.first + targets.length)[owner]
    from_start = gained_da[first + ordinal] - gained_da[first]
    from_end = gained_da[stop] - gained_da[stop - ordinal]
    return ions["mz"] + np.where(ions["series"] < FIRST_Y, from_start, from_end) / ions["charge"]


def _donors(library: Library, analyte: Ints, seed: int) -> Ints:
    """(precursor,) a precursor of the next analyte in a random ring of neighbours."""
    _, first, which = np.unique(analyte, return_index=True, return_inverse=True)
    is_timed = np.isfinite(library.retention[first])
    by_mz = np.lexsort((library.precursor_mz[first], library.peptides.charge[first], is_timed))
    rng, donor = np.random.default_rng(seed), np.arange(len(first))
    rings = np.clip(len(first) // _MIN_NEIGHBOURS, 1, _NEIGHBOURHOODS)
    for ring in map(rng.permutation, np.array_split(by_mz, rings)):
        donor[ring] = np.roll(ring, 1)
    return first[donor][which]
