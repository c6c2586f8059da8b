"""A document's small molecules and their fragments, and the names that Skyline gives them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

_ADDUCT = re.compile(r"\[\d*M[^\[\]]*\]\d*[+-]*$")  # [M+H], [2M6C13+Na], [M+2H]2+
_ELEMENT = re.compile(r"([A-Z][a-z]?)(?:[2-9]|[1-9]\d+)?")


class Molecule(NamedTuple):
    """Any of these may be empty."""

    name: str
    accession: str  # the first that it has, such as an InChIKey
    formula: str

    @property
    def shown(self) -> str:
        """How Skyline shows it, unless it has only a mass."""
        return self.name or self.accession or self.formula

    @property
    def key(self) -> str:
        """What a transition's locator prefers to the formula."""
        return self.accession or self.name.replace("\t", " ")

    @property
    def has_plain_formula(self) -> bool:
        """No label, mass offset or repeated element, so that Skyline has nothing to tidy."""
        elements = _ELEMENT.findall(self.formula)
        is_tidy = len(set(elements) - {"D", "T"}) == len(elements)
        return is_tidy and not _ELEMENT.sub("", self.formula)


def molecule_of(name: str, accessions: str, formula: str) -> Molecule:
    """`accessions` are type:value, joined by tabs in Skyline's order of preference."""
    first = accessions.partition("\t")[0].partition(":")[2].strip()
    return Molecule(name, first, _ADDUCT.sub("", formula.strip()))


def read_molecule(given: Mapping[str, str]) -> Molecule:
    """From the attributes of a molecule or a transition."""
    accessions = given.get("id", "")
    if escaped := re.match(r"#([^#]+)#", accessions):  # it says what stands for a tab
        accessions = accessions[escaped.end() :].replace(escaped[1], "\t")
    return molecule_of(
        given.get("measured_ion_name") or given.get("custom_ion_name", ""),
        accessions,
        given.get("neutral_formula") or given.get("ion_formula") or given.get("formula", ""),
    )


def name_by_mass(given: Mapping[str, str]) -> str:
    """The invariant form, which Skyline's boundary import takes in every language."""
    masses = (
        float(given.get(f"neutral_mass_{kind}") or given.get(f"mass_{kind}", 0))
        for kind in ("monoisotopic", "average")
    )
    return "Molecule [{:.6f}/{:.6f}]".format(*masses)


def adduct_of(formula: str) -> str:
    return found[0] if (found := _ADDUCT.search(formula.strip())) else ""
