"""Older documents store C[+57.0] where Skyline now says C[+57.021464], in locators too."""

import re
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple
from xml.etree.ElementTree import Element

from dia_plugins.chemistry.modifications import formula_mass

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
    return formula_mass(formula)
