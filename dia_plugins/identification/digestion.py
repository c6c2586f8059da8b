"""The peptides that a search can find in proteins, and the paper's control of shuffled ones."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

import numpy as np
from pyteomics.parser import icleave

from dia_plugins.identification.settings import LibrarySettings


def cleave(sequence: str, settings: LibrarySettings, missed_cleavages: int) -> list[str]:
    return [peptide for _, peptide in _cleave(sequence, settings, missed_cleavages)]


def digest(sequence: str, settings: LibrarySettings) -> Iterator[str]:
    """Peptides of any length. Those at the start also come without an initiator methionine."""
    clips = is_clipped(sequence, settings)
    for start, peptide in _cleave(sequence, settings, settings.missed_cleavages):
        yield peptide
        if clips and not start:
            yield peptide[1:]


def proteins_holding(
    peptides: Collection[str], proteins: Mapping[str, str], settings: LibrarySettings
) -> dict[str, tuple[str, ...]]:
    """For those of the peptides that any protein gives. They are written with L for I."""
    holders = defaultdict[str, set[str]](set)
    for name, sequence in proteins.items():
        for peptide in digest(sequence, settings):
            if (form := peptide.replace("I", "L")) in peptides:
                holders[form].add(name)
    return {peptide: tuple(sorted(names)) for peptide, names in holders.items()}


def is_clipped(sequence: str, settings: LibrarySettings) -> bool:
    return settings.clip_methionine and sequence.startswith("M") and len(sequence) > 1


def _cleave(sequence: str, settings: LibrarySettings, missed: int) -> Iterator[tuple[int, str]]:
    rule = f"[{settings.cleave_at}]" + (f"(?!{settings.not_before})" if settings.not_before else "")
    return icleave(sequence, rule, missed, regex=True)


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
