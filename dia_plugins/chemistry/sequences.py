"""Modified sequences, in any of the notations that Skyline writes."""

import math
import re

from dia_plugins.chemistry.masses import PROTON_DA, RESIDUE_DA, WATER_DA
from dia_plugins.chemistry.modifications import DEAMIDATION_DA, mass_on

_MODIFICATION = r"\[(?:[^\[\]]|\[[^\[\]]*\])+\]|\((?:[^()]|\([^()]*\))+\)|\{[^{}]+\}"
_SEQUENCE = re.compile(rf"(?:[A-Za-z._-]|{_MODIFICATION})+")
_RESIDUE = re.compile(rf"{_MODIFICATION}|([A-Z])((?:{_MODIFICATION})*)")
_AVERAGE_RESIDUE_DA = 110.0


def is_valid(sequence: str) -> bool:
    return bool(_SEQUENCE.fullmatch(sequence) and bare(sequence))


def bare(sequence: str) -> str:
    """The residues without their modifications."""
    return (
        sequence
        if sequence.isupper() and sequence.isalpha()
        else "".join(letter for letter, _ in residues(sequence))
    )


def plain_form(sequence: str) -> str:
    """The same text for all notations of a peptide. The name of a molecule stays as it is."""
    if sequence.isalpha() or not is_valid(sequence):
        return sequence
    masses = (
        (letter, mods, modification_mass(letter, mods)) for letter, mods in residues(sequence)
    )
    return "".join(
        letter + (mods if math.isnan(mass) or not mods else f"[{mass:+.0f}]")
        for letter, mods, mass in masses
    )


def light_form(labelled: str, light_forms: list[str]) -> str:
    """Of the light forms with the same residues, the one that `labelled` is a label of.

    A label only adds mass, so no modified residue of the light form is plain in the labelled one.
    Without such a form, `labelled` stands for itself.
    """
    own = residues(labelled)
    fits = []
    for light in light_forms:
        both = list(zip(residues(light), own, strict=True))
        if all(heavy or not plain for (_, plain), (_, heavy) in both):
            fits.append((sum(one != other for one, other in both), light))
    return min(fits)[1] if fits else labelled


def without_deamidation(sequence: str) -> str:
    """Citrullination goes too: it adds the same 0.984 Da, which passes for an isotope."""

    def kept(found: re.Match[str]) -> str:
        return "" if abs(modification_mass("N", found[0]) - DEAMIDATION_DA) < 0.006 else found[0]

    return re.sub(_MODIFICATION, kept, sequence)


def charge_from_mz(sequence: str, mz: float) -> int | None:
    """The peptide's mass over (m/z - proton), rounded; None if a modification is unknown."""
    neutral_da = mass_of(sequence, unknown_residue_da=_AVERAGE_RESIDUE_DA)
    return None if math.isnan(neutral_da) else max(round(neutral_da / max(mz - PROTON_DA, 1)), 1)


def mass_of(sequence: str, unknown_residue_da: float = math.nan) -> float:
    """The neutral monoisotopic mass; NaN if a residue or a modification is unknown."""
    if not (letters := bare(sequence)):
        return math.nan
    modified = () if letters == sequence else residues(sequence)
    chain_da = sum(RESIDUE_DA.get(letter, unknown_residue_da) for letter in letters)
    return chain_da + WATER_DA + sum(modification_mass(*one) for one in modified if one[1])


def residues(sequence: str) -> list[tuple[str, str]]:
    """Each residue and the text of its modifications. An N-terminal one goes on the first."""
    found = [(letter, mods) for letter, mods in _RESIDUE.findall(sequence) if letter]
    if found and (terminal := re.match(rf"[^A-Z\[({{]*((?:{_MODIFICATION})+)", sequence)):
        found[0] = found[0][0], terminal[1] + found[0][1]
    return found


def modification_mass(residue: str, text: str) -> float:
    """The sum of one residue's modifications, each in brackets; NaN if one is unknown."""
    return sum((mass_on(residue, one[1:-1]) for one in re.findall(_MODIFICATION, text)), 0.0)
