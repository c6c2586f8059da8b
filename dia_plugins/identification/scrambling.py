"""The paper's control: a proteome of partly shuffled peptides, so that every hit is false."""

from collections.abc import Mapping

import numpy as np

from dia_plugins.identification.digestion import cleave
from dia_plugins.identification.settings import LibrarySettings


def scrambled(proteins: Mapping[str, str], settings: LibrarySettings) -> dict[str, str]:
    """The proteins with a share of each peptide's residues permuted."""
    rng = np.random.default_rng(settings.seed)
    return {
        name: "".join(_scramble(one, settings.scramble, rng) for one in cleave(own, settings, 0))
        for name, own in proteins.items()
    }


def _scramble(peptide: str, share: float, rng: np.random.Generator) -> str:
    """Permute a share of the residues, never the last, and never into the same order."""
    count = int(share * (len(peptide) - 1))
    if count < 2:
        return peptide
    places = rng.permutation(len(peptide) - 1)[:count].tolist()
    if places == sorted(places):
        places.reverse()
    letters = list(peptide)
    for target, source in zip(sorted(places), places, strict=True):
        letters[target] = peptide[source]
    return "".join(letters)
