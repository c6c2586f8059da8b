"""Older documents store C[+57.0] where Skyline now says C[+57.021464], in locators too."""

import re
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple
from xml.etree.ElementTree import Element

# Unimod's monoisotopic masses, which Skyline uses too. A prime marks the heavy isotope.
_ATOMS_DA = {
    **{"H": 1.007825035, "C": 12.0, "N": 14.003074, "O": 15.99491463, "P": 30.973762},
    **{"S": 31.9720707, "Na": 22.9897677, "K": 38.9637074, "Se": 79.9165196, "I": 126.904473},
    **{"H'": 2.014101779, "C'": 13.0033548378, "N'": 15.0001088984, "O'": 17.9991604},
}
_ROUNDED = re.compile(r"([A-Z])\[([+-]\d+(?:\.\d)?)\]")


class Modification(NamedTuple):
    residues: str  # empty for any
    mass_da: float  # NaN if unknown


def read_modifications(elements: Iterable[Element]) -> list[Modification]:
    return [Modification(one.get("aminoacid", ""), _mass(one)) for one in elements]


def is_rounded(sequence: str) -> bool:
    return bool(_ROUNDED.search(sequence))


def with_full_masses(sequence: str, modifications: list[Modification]) -> str:
    """Restore each rounded mass that one modification of the document, or one pair, explains."""

    def restored(found: re.Match[str]) -> str:
        masses = [m.mass_da for m in modifications if found[1] in (m.residues or found[1])]
        for count in (1, 2):
            sums = {round(sum(some), 6) for some in combinations(masses, count)}
            if fits := [mass for mass in sums if abs(mass - float(found[2])) < 0.0501]:
                digits = re.sub(r"(?<=\d)0{1,5}$", "", f"{fits[0]:+.6f}")
                return f"{found[1]}[{digits}]" if len(fits) == 1 else found[0]
        return found[0]

    return _ROUNDED.sub(restored, sequence)


def _mass(modification: Element) -> float:
    if not (formula := modification.get("formula")):
        return float(modification.get("massdiff_monoisotopic", "nan"))
    gained, _, lost = formula.partition("-")
    return sum(
        sign * _ATOMS_DA.get(atom, float("nan")) * int(count or 1)
        for sign, part in ((1, gained), (-1, lost))
        for atom, count in re.findall(r"([A-Z][a-z]?['\"]?)(\d*)", part)
    )
