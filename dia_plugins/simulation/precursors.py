"""The precursors to plant in DIA runs, with rules of thumb for how they elute and break.

They are deliberately not the models of `prediction`, which would otherwise be tested on itself.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry import masses
from dia_plugins.data.arrays import Floats

_RESIDUES = list("AAACDDEEFGGGHIILLLMNNPPQQSSSTTVVVWY")
_SITE = re.compile("(?<=[KR])(?!P)")
_PLANTABLE = re.compile("[ACDEFGHIKLMNPQRSTVWY]{7,30}")
_MISSED_ODDS = 0.12  # of seeing a peptide with a missed cleavage, against one without
_BOTH_CHARGES = 0.25

ELUTION_SCATTER = 0.2  # that no rule explains, over the spread of hydrophobicity
FRAGMENT_SCATTER = 0.6  # of log intensity

_CLASSES = {"WF": 10.0, "LI": 8.0, "M": 6.0, "VY": 4.5, "APE": 1.2, "CTD": 0.5, "HKR": -2.5}
_HYDROPHOBICITY = {letter: value for letters, value in _CLASSES.items() for letter in letters}
# How much more often a bond breaks, by the residues on its N-terminal and C-terminal sides
_AFTER = {"P": 0.15, "G": 0.45, "S": 0.7, "N": 0.8, "D": 1.4, "E": 1.3, "L": 1.5, "I": 2, "V": 2}
_BEFORE = {"P": 5.0, "G": 1.6, "S": 1.4, "V": 0.7, "I": 0.7}


class PlantedPrecursor(NamedTuple):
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
) -> Iterator[PlantedPrecursor]:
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
) -> Iterator[PlantedPrecursor]:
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


def _precursor(residues: str, modifications: tuple[float, ...], charge: int) -> PlantedPrecursor:
    mz = masses.precursor_mz(masses.residue_masses(residues, modifications), charge)
    return PlantedPrecursor(residues, modifications, charge, mz)


def hydrophobicity(residues: str, modifications: Sequence[float]) -> float:
    """A sum in which the charged N-terminus shields two residues, and long peptides gain less."""
    values = [
        1.0 if letter == "M" and mass else _HYDROPHOBICITY.get(letter, 0.0)
        for letter, mass in zip(residues, modifications, strict=True)
    ]
    return (sum(values) - 0.35 * sum(values[:2])) * (len(residues) / 12) ** -0.25


def ladder_propensities(residues: str) -> tuple[Floats, Floats]:
    """Relative heights of y1 to y(n-1), and of b1 to b(n-1)."""
    pairs = pairwise(residues)
    bonds = np.array([_AFTER.get(left, 1) * _BEFORE.get(right, 1) for left, right in pairs])
    ordinal = np.arange(1, len(residues))
    # Long y ions break again, and the last one is rare; b ions last only if short or basic.
    y = bonds[::-1] * (0.15 + np.exp(-0.5 * ((ordinal - min(0.6 * len(residues), 9)) / 3.5) ** 2))
    y[-1] *= 0.15
    is_basic = np.logical_or.accumulate([letter in "HKR" for letter in residues[:-1]])
    return y, bonds * (2.5 * np.exp(-ordinal / 3) + np.where(is_basic, 0.8, 0.1))
