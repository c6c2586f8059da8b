"""The mass of a modification, from its number, its Unimod name or accession, or its formula."""

import gzip
import math
import re
from collections import defaultdict
from functools import cache, lru_cache
from importlib.resources import files

from pyteomics.mass import std_aa_comp

# These are the digits that Skyline computes with. With pyteomics' own, the sixth decimal of a
# modification could differ from the one in a document's locators. A prime marks the heavy isotope.
_ATOMS_DA = {
    **{"H": 1.007825035, "C": 12.0, "N": 14.003074, "O": 15.99491463, "P": 30.973762},
    **{"S": 31.9720707, "Na": 22.9897677, "K": 38.9637074, "Se": 79.9165196, "I": 126.904473},
    **{"H'": 2.014101779, "C'": 13.0033548378, "N'": 15.0001088984, "O'": 17.9991604},
}
# Skyline's labels of every such atom in a residue, which Unimod does not list
_UNIFORM_LABELS = {"label:13c": "C", "label:15n": "N", "label:13c15n": "CN"}
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")  # Skyline localizes these too
_SITES = re.compile(r" \([^()]*\)$")  # as in Phospho (ST) or Acetyl (Protein N-term)


def formula_mass(formula: str) -> float:
    """The monoisotopic mass of a formula such as "C'6N'2 - C6N2"; NaN with an unknown atom."""
    gained, _, lost = formula.partition("-")
    return sum(
        sign * _ATOMS_DA.get(atom, math.nan) * int(count or 1)
        for sign, part in ((1, gained), (-1, lost))
        for atom, count in re.findall(r"([A-Z][a-z]?['\"]?)(\d*)", part)
    )


def _label_mass(residue: str, atoms: str) -> float:
    if residue not in std_aa_comp:
        return math.nan
    return sum(std_aa_comp[residue][atom] * formula_mass(f"{atom}' - {atom}") for atom in atoms)


DEAMIDATION_DA = formula_mass("O - HN")
HEAVY_DA = {residue: round(_label_mass(residue, "CN"), 6) for residue in "KR"}
_USUAL_DA = HEAVY_DA | {
    **{"C": formula_mass("C2H3NO"), "M": formula_mass("O")},
    **dict.fromkeys("STY", formula_mass("HPO3")),
    **dict.fromkeys("NQ", DEAMIDATION_DA),
}


@lru_cache(10_000)
def mass_on(residue: str, modification: str) -> float:
    """The mass of "+57", "UniMod:4" or "Carbamidomethyl (C)" on a residue; NaN if it is unknown.

    A name must match in full. A rounded mass is restored if it is the residue's usual modification.
    """
    if _NUMBER.fullmatch(modification):
        given_da, usual_da = float(modification.replace(",", ".")), _USUAL_DA.get(residue, 0.0)
        return round(usual_da, 6) if given_da in (round(usual_da), round(usual_da, 1)) else given_da
    name = modification.casefold().strip().removeprefix("u:")
    if atoms := _UNIFORM_LABELS.get(_SITES.sub("", name)):
        return _label_mass(residue, atoms)
    known = _unimod_masses()
    return known.get(name, known.get(_SITES.sub("", name), math.nan))


@cache
def _unimod_masses() -> dict[str, float]:
    """Masses by accession and by name, in lower case, from the copy of Unimod that psims ships.

    A title outranks an older name, and that a description. One that fits two masses gives NaN.
    """
    from psims.controlled_vocabulary import unimod  # slow, and most sequences name nothing

    tables = files("psims.controlled_vocabulary.vendor") / "unimod_tables.xml.gz"
    with tables.open("rb") as packed, gzip.open(packed) as xml:
        session = unimod.Unimod(unimod_xml_uri=xml).session
    entry, other = unimod.Modification, unimod.AlternativeName
    masses: dict[str, float] = {}
    for column in (other.alt_name, entry.full_name, entry.code_name, entry.ex_code_name, entry.id):
        query = session.query(column, entry.monoisotopic_mass).select_from(entry)
        fitting = defaultdict(set)
        for name, mass_da in query.outerjoin(other, other.modification_id == entry.id):
            key = f"unimod:{name}" if isinstance(name, int) else (name or "").casefold()
            fitting[key].add(float(mass_da))
        masses |= {k: min(own) if len(own) == 1 else math.nan for k, own in fitting.items() if k}
    session.close()
    return masses
