"""A document's modifications: their full masses, and what it says of its labels."""

import re
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

from dia_plugins.chemistry.modifications import formula_mass
from dia_plugins.data.traces import RELATIVE_TIMES
from skyline_tool.formats.xml import Element

_ROUNDED = re.compile(r"([A-Z])\[([+-]\d+(?:\.\d)?)\]")

Labels = dict[str, list[Element]]  # the heavy modifications of each label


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


def internal_standard(settings: Element) -> str:
    """The first label that is named as one; empty if none is."""
    named = [one.get("internal_standard") for one in settings.iter("peptide_modifications")]
    named += [one.get("name") for one in settings.iter("internal_standard")]
    return next((name for name in named if name and name != "none"), "")


def read_labels(settings: Element) -> Labels:
    """Only the labels that have a modification whose time does not match."""
    groups = settings.iterfind(".//peptide_modifications/heavy_modifications")
    found = {
        group.get("isotope_label", "heavy"): [one for one in group if _rank(one)]
        for group in groups
    }
    return {label: own for label, own in found.items() if own}


def relative_time(labels: Labels, peptide: Element, label: str) -> str:
    """The loosest among the modifications that the peptide has; empty if all match."""
    if label not in labels or peptide.tag != "peptide":
        return ""
    listed = [
        one.get("modification_name")
        for kind in ("explicit", "implicit")
        for group in peptide.iter(f"{kind}_heavy_modifications")
        if group.get("isotope_label", "heavy") == label
        for one in group
    ]
    ranks = [
        _rank(one)
        for one in labels[label]
        if (one.get("name") in listed if listed else _fits(one, peptide.get("sequence", "")))
    ]
    return RELATIVE_TIMES[max(ranks)] if ranks else ""


def _fits(modification: Element, sequence: str) -> bool:
    """Older documents do not list the modifications that follow from the settings."""
    place = {"N": sequence[:1], "C": sequence[-1:]}.get(modification.get("terminus", ""), sequence)
    residues = modification.get("aminoacid", "")
    is_implicit = modification.get("explicit_decl") != "true"
    return is_implicit and (not residues or any(one in residues for one in place))


def _rank(modification: Element) -> int:
    return RELATIVE_TIMES.index(modification.get("relative_rt", RELATIVE_TIMES[0]).lower())
