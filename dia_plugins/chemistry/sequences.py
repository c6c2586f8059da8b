"""Modified sequences, in any of the notations that Skyline writes."""

import math
import re

from dia_plugins.chemistry.masses import WATER_DA

_MODIFICATION = r"\[(?:[^\[\]]|\[[^\[\]]*\])+\]|\((?:[^()]|\([^()]*\))+\)|\{[^{}]+\}"
_SEQUENCE = re.compile(rf"(?:[A-Za-z._-]|{_MODIFICATION})+")
_RESIDUE = re.compile(rf"{_MODIFICATION}|([A-Z])((?:{_MODIFICATION})*)")
_ONE_DALTON = re.compile(
    r"(?i)[\[(](?:unimod:7|\+?(?:1|1[.,]0|0[.,]98\d*)|(?:deamid|citrull)[^\[\]]*?)[\])]+"
)
# Unimod's number and name, and the monoisotopic mass
_COMMON = {
    (1, "acetyl"): 42.010565,
    (4, "carbamidomethyl"): 57.021464,
    (7, "deamidated"): 0.984016,
    (21, "phospho"): 79.966331,
    (27, "glu->pyro-glu"): -18.010565,
    (28, "gln->pyro-glu"): -17.026549,
    (34, "methyl "): 14.01565,
    (35, "oxidation"): 15.994915,
    (36, "dimethyl "): 28.0313,
    (58, "propionyl "): 56.026215,
    (121, "gg"): 114.042927,
    (259, "label:13c(6)15n(2)"): 8.014199,
    (267, "label:13c(6)15n(4)"): 10.008269,
    (188, "label:13c(6) "): 6.020129,
}
_UNROUNDED = {
    (residue, round(mass, digits)): mass
    for letters, wanted in (("C", 4), ("M", 35), ("STY", 21), ("NQ", 7), ("K", 259), ("R", 267))
    for (number, _), mass in _COMMON.items()
    if number == wanted
    for residue in letters
    for digits in (0, 1)
}


def is_valid(sequence: str) -> bool:
    return bool(_SEQUENCE.fullmatch(sequence) and bare(sequence))


def bare(sequence: str) -> str:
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
    return _ONE_DALTON.sub("", sequence)


def charge_from_mz(sequence: str, mz: float) -> int:
    """Modifications seldom weigh enough to change the rounded ratio, so they are left out."""
    from pyteomics import mass  # slow to import, and most reports give the charge

    neutral = sum(mass.std_aa_mass.get(letter, 110.0) for letter in bare(sequence)) + 18.01
    return max(round(neutral / max(mz - 1.007, 1.0)), 1)


def mass_of(sequence: str) -> float:
    """Monoisotopic; NaN if a residue is unknown. An unknown modification counts as nothing."""
    from pyteomics.mass import std_aa_mass  # slow to import, and most reports give m/z

    parts = [(letter, "") for letter in sequence] if sequence.isalpha() else residues(sequence)
    changes = (modification_mass(*part) for part in parts if part[1])
    chain = sum(std_aa_mass.get(letter, math.nan) for letter, _ in parts)
    return chain + WATER_DA + sum(x for x in changes if not math.isnan(x)) if parts else math.nan


def residues(sequence: str) -> list[tuple[str, str]]:
    """Each residue and the text of its modifications. An N-terminal one goes on the first."""
    found = [(letter, mods) for letter, mods in _RESIDUE.findall(sequence) if letter]
    if found and (terminal := re.match(rf"[^A-Z\[({{]*((?:{_MODIFICATION})+)", sequence)):
        found[0] = found[0][0], terminal[1] + found[0][1]
    return found


def modification_mass(residue: str, text: str) -> float:
    """The sum of one residue's modifications; NaN if one is a name that we do not know.

    A rounded mass is restored where the residue leaves no doubt.
    """
    total = 0.0
    for one in re.findall(_MODIFICATION, text):
        inner = one[1:-1].casefold().replace(",", ".")  # Skyline localizes these too
        if re.fullmatch(r"[+-]?\d+(\.\d+)?", inner):
            total += _UNROUNDED.get((residue, float(inner)), float(inner))
        else:
            total += next(
                (
                    m
                    for (n, name), m in _COMMON.items()
                    if inner == f"unimod:{n}" or inner.startswith(name)
                ),
                math.nan,
            )
    return total
