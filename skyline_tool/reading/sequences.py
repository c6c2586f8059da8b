"""Modified sequences, in any of the notations that Skyline writes."""

import re

_MODIFICATION = r"\[(?:[^\[\]]|\[[^\[\]]*\])+\]|\((?:[^()]|\([^()]*\))+\)|\{[^{}]+\}"
_SEQUENCE = re.compile(rf"(?:[A-Za-z._-]|{_MODIFICATION})+")
_RESIDUE = re.compile(rf"{_MODIFICATION}|([A-Z])((?:{_MODIFICATION})*)")
_ONE_DALTON = re.compile(
    r"(?i)[\[(](?:unimod:7|\+?(?:1|1\.0|0\.98\d*)|(?:deamid|citrull)[^\[\]]*?)[\])]+"
)


def is_valid(sequence: str) -> bool:
    return bool(_SEQUENCE.fullmatch(sequence) and bare(sequence))


def bare(sequence: str) -> str:
    return "".join(letter for letter, _ in _residues(sequence))


def light_form(labelled: str, light_forms: list[str]) -> str:
    """Of the light forms with the same residues, the one that `labelled` is a label of.

    A label only adds mass, so no modified residue of the light form is plain in the labelled one.
    Without such a form, `labelled` stands for itself.
    """
    own = _residues(labelled)
    fits = []
    for light in light_forms:
        both = list(zip(_residues(light), own, strict=True))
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


def _residues(sequence: str) -> list[tuple[str, str]]:
    return [(letter, mods) for letter, mods in _RESIDUE.findall(sequence) if letter]
