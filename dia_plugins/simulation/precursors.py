"""Choose the precursors to plant: of random peptides, or of the tryptic peptides of proteins."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry import masses

_RESIDUES = list("AAACDDEEFGGGHIILLLMNNPPQQSSSTTVVVWY")
_SITE = re.compile("(?<=[KR])(?!P)")
_PLANTABLE = re.compile("[ACDEFGHIKLMNPQRSTVWY]{7,30}")
_MISSED_ODDS = 0.12  # of seeing a peptide with a missed cleavage, against one without
_BOTH_CHARGES = 0.25


class Precursor(NamedTuple):
    residues: str
    modifications: tuple[float, ...]
    charge: int
    mz: float


def random_sequence(rng: np.random.Generator) -> str:
    """Trypsin would not cut before a proline."""
    inner = "".join(_RESIDUES[n] for n in rng.integers(0, len(_RESIDUES), rng.integers(8, 20)))
    return inner[0].replace("P", "A") + inner[1:] + "KR"[rng.integers(2)]


def random_precursors(
    rng: np.random.Generator, range_mz: tuple[float, float], oxidised: float
) -> Iterator[Precursor]:
    """Without end."""
    while True:
        residues, charge = random_sequence(rng), 2 + int(rng.random() < 0.3)
        one = _precursor(residues, _modifications(rng, residues, oxidised), charge)
        if range_mz[0] < one.mz < range_mz[1]:
            yield one


def tryptic_precursors(
    rng: np.random.Generator,
    range_mz: tuple[float, float],
    oxidised: float,
    proteins: Mapping[str, str],
) -> Iterator[Precursor]:
    """Drawn without replacement. Asking for more than the proteins give is an error."""
    for residues in _by_chance_of_being_seen(rng, proteins):
        modifications = _modifications(rng, residues, oxidised)
        for charge in _charges(rng, residues):
            if range_mz[0] < (one := _precursor(residues, modifications, charge)).mz < range_mz[1]:
                yield one
    raise ValueError("the proteins give too few precursors in these windows for this density")


def tryptic_peptides(sequence: str) -> Iterator[tuple[str, bool]]:
    """Those of 7 to 30 usual residues, and whether each has one missed cleavage or none."""
    pieces = [piece for piece in _SITE.split(sequence) if piece]
    for is_missed, peptides in (False, pieces), (True, map(str.__add__, pieces, pieces[1:])):
        yield from ((one, is_missed) for one in peptides if _PLANTABLE.fullmatch(one))


def _by_chance_of_being_seen(rng: np.random.Generator, proteins: Mapping[str, str]) -> list[str]:
    """A weighted shuffle, so that some proteins give many peptides and most give none."""
    weighted = {  # by the form with L for I, since a search cannot tell such peptides apart
        peptide.replace("I", "L"): (peptide, level * (_MISSED_ODDS if is_missed else 1))
        for own, level in zip(proteins.values(), rng.lognormal(0, 2.5, len(proteins)), strict=True)
        for peptide, is_missed in tryptic_peptides(own)
    }
    peptides = [peptide for peptide, _ in weighted.values()]
    waits = rng.exponential([1 / weight for _, weight in weighted.values()])
    return [peptides[n] for n in waits.argsort()]


def _charges(rng: np.random.Generator, residues: str) -> tuple[int, ...]:
    """Length and further basic residues attract a third proton."""
    if rng.random() < _BOTH_CHARGES:
        return 2, 3
    basic = sum(map(residues[:-1].count, "HKR"))
    return (2 + int(rng.random() < 0.03 * (len(residues) - 10) + 0.4 * basic),)


def _modifications(rng: np.random.Generator, residues: str, oxidised: float) -> tuple[float, ...]:
    modifications = [masses.CARBAMIDOMETHYL_DA * (letter == "C") for letter in residues]
    if "M" in residues and rng.random() < oxidised:
        modifications[residues.index("M")] = masses.OXIDATION_DA
    return tuple(modifications)


def _precursor(residues: str, modifications: tuple[float, ...], charge: int) -> Precursor:
    mz = masses.precursor_mz(masses.residue_masses(residues, modifications), charge)
    return Precursor(residues, modifications, charge, mz)
