"""The rows of a transition list as peptides, with the masses of their residues and their ions."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyteomics.mass import std_aa_mass

from dia_plugins.chemistry import sequences
from dia_plugins.chemistry.decoy_assays import PRECURSOR, Ion, Precursor, ion_mz
from dia_plugins.chemistry.masses import PROTON_DA, WATER_DA
from skyline_tool.ledger import Ledger

_ION = re.compile(r"([abcxyz])(\d+)|precursor")
_ROUNDING_DA = 0.5
_AVERAGE_MASS_DA = 3  # how far an average mass may be from the monoisotopic one
_LIGHTEST_LOSS_DA = 14  # what is less comes from a label on an unknown residue
_UNKNOWN = "transitions with an unknown ion, residue, m/z or modification"
_ISOTOPES = "precursor isotopes: Skyline imports only the monoisotopic ion of a decoy"


class Site(NamedTuple):
    label: str
    residue: str
    terminus: str  # N, C or empty


class Form(NamedTuple):
    """One label and charge."""

    label: str
    precursor: Precursor
    rows: dict[Ion, Any]


class Peptide(NamedTuple):
    residues: str
    modifications: list[str]  # the text after each residue, without labels
    forms: list[Form]

    def gains(self, form: Form) -> list[tuple[Site, int]]:
        """The nominal mass of each residue's label, or in the light form of its modifications."""
        termini, gains = {0: "N", len(self.residues) - 1: "C"}, []
        for at, (letter, text) in enumerate(zip(self.residues, self.modifications, strict=True)):
            gain_da = form.precursor.masses[at] - std_aa_mass[letter]
            if text and form.label != "light":
                gain_da -= np.nan_to_num(sequences.modification_mass(letter, text))
            gains.append((Site(form.label, letter, termini.get(at, "")), round(gain_da)))
        return gains


def peptides_of(table: pd.DataFrame, ledger: Ledger) -> Iterator[Peptide]:
    """Copies of a peptide, as under two proteins, are merged."""
    grouped: dict[str, dict[tuple[int, bool], list[Any]]] = defaultdict(lambda: defaultdict(list))
    row: Any
    for row in table.itertuples():
        grouped[row.peptide][row.PrecursorCharge, row.IsotopeLabelType != "light"].append(row)
    for sequence, groups in sorted(grouped.items()):
        made = (_form(rows, ledger) for _, rows in sorted(groups.items()))
        if forms := [form for form in made if form.rows]:
            modifications = [text for _, text in sequences.residues(sequence)]
            yield Peptide(sequences.bare(sequence), modifications, forms)


def _form(rows: list[Any], ledger: Ledger) -> Form:
    first = rows[0]
    masses = _residue_masses(first.ModifiedSequence, first.PrecursorMz, first.PrecursorCharge)
    by_ion: dict[Ion, Any] = {}
    for row in rows:
        ion = _ion(row, masses)
        if ion is None:
            ledger.skip(_UNKNOWN, 1)
        elif _is_isotope(row, ion):
            ledger.skip(_ISOTOPES, 1)
        elif by_ion.setdefault(ion, row) is not row:
            ledger.skip("transitions that are listed twice, and need one decoy", 1)
    products = {ion: row.ProductMz for ion, row in by_ion.items()}
    precursor = Precursor(masses, int(first.PrecursorCharge), first.PrecursorMz, products)
    return Form(first.IsotopeLabelType, precursor, by_ion)


def _residue_masses(sequence: str, mz: float, charge: int) -> list[float]:
    """The precursor's m/z gives back what rounding has lost, or a label that is not written.

    Such a label is taken to be on the last residue. `_ion` refuses the ions that disagree.
    """
    residues = sequences.residues(sequence)
    plain = np.array([std_aa_mass.get(letter, np.nan) for letter, _ in residues])
    gains = np.array([sequences.modification_mass(*one) if one[1] else 0.0 for one in residues])
    missing = (mz - PROTON_DA) * charge - WATER_DA - plain.sum() - gains.sum()
    rounded = (gains != 0) & (gains == gains.round(1))
    if abs(missing) < _ROUNDING_DA and rounded.any():
        gains += rounded * missing / rounded.sum()
    elif not abs(missing) < _AVERAGE_MASS_DA:
        gains[-1] += missing
    return (plain + gains).tolist()


def _ion(row: Any, masses: list[float]) -> Ion | None:
    if not (name := _ION.match(row.FragmentIon)) or math.isnan(sum(masses) + row.ProductMz):
        return None
    usual_charge = 1 if name[1] else row.PrecursorCharge
    charge = int(usual_charge if pd.isna(row.ProductCharge) else row.ProductCharge)
    ion = Ion(name[1] or PRECURSOR, int(name[2] or len(masses)), charge)
    if name[1] and not 0 < ion.ordinal < len(masses):
        return None
    loss_da = (ion_mz(masses, ion) - row.ProductMz) * charge
    if abs(loss_da) < _AVERAGE_MASS_DA or _is_isotope(row, ion):
        return ion
    return ion._replace(loss_da=round(loss_da)) if loss_da > _LIGHTEST_LOSS_DA else None


def _is_isotope(row: Any, ion: Ion) -> bool:
    gain_da = (row.ProductMz - row.PrecursorMz) * ion.charge
    return ion.series == PRECURSOR and _ROUNDING_DA < abs(gain_da) < _LIGHTEST_LOSS_DA


def usual_gains(peptides: list[Peptide]) -> dict[Site, int]:
    """What each kind of residue gains in most peptides, from a fixed modification or a label.

    A report does not show the document's settings, so these stand in for them.
    """
    seen: dict[Site, Counter[int]] = defaultdict(Counter)
    for peptide in peptides:
        for form in peptide.forms:
            for site, gain_da in peptide.gains(form):
                seen[site][gain_da] += 1
    return {site: counts.most_common(1)[0][0] for site, counts in seen.items()}
