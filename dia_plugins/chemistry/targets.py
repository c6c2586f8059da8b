"""Target peptides as an assay lists them: their residue masses, ions and labels."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry import sequences
from dia_plugins.chemistry.decoy_assays import PRECURSOR, Ion, Precursor, ion_mz
from dia_plugins.chemistry.masses import RESIDUE_DA, precursor_mz, residue_masses

_ROUNDING_DA = 0.5
_AVERAGE_MASS_DA = 3  # how far an average mass may be from the monoisotopic one
_LIGHTEST_LOSS_DA = 14  # what is less comes from a label on an unknown residue


class Site(NamedTuple):
    label: str
    residue: str
    terminus: str  # N, C or empty


class Form(NamedTuple):
    """One label and charge."""

    label: str
    precursor: Precursor
    library_intensity: dict[Ion, float]
    irt: float  # NaN if unknown


class Peptide(NamedTuple):
    residues: str
    modifications: list[str]  # the text after each residue, without labels
    forms: list[Form]

    def gains(self, form: Form) -> list[tuple[Site, int]]:
        """The nominal mass of each residue's label, or in the light form of its modifications.

        A modification of unknown mass stays in the gain, and is not taken for nothing.
        """
        termini, gains = {0: "N", len(self.residues) - 1: "C"}, []
        for at, (letter, text) in enumerate(zip(self.residues, self.modifications, strict=True)):
            gain_da = form.precursor.masses[at] - RESIDUE_DA[letter]
            if text and form.label != "light":
                gain_da -= np.nan_to_num(sequences.modification_mass(letter, text))
            gains.append((Site(form.label, letter, termini.get(at, "")), round(gain_da)))
        return gains

    def has_usual_label(self, form: Form, usual: dict[Site, int]) -> bool:
        return form.label == "light" or all(usual[at] == gain for at, gain in self.gains(form))


def usual_gains(peptides: Iterable[Peptide]) -> dict[Site, int]:
    """What each kind of residue gains in most peptides, from a fixed modification or a label.

    A report does not show the document's settings, so these stand in for them.
    """
    seen: dict[Site, Counter[int]] = defaultdict(Counter)
    for peptide in peptides:
        for form in peptide.forms:
            for site, gain_da in peptide.gains(form):
                seen[site][gain_da] += 1
    return {site: counts.most_common(1)[0][0] for site, counts in seen.items()}


def masses_at_mz(sequence: str, mz: float, charge: int) -> list[float]:
    """Residue masses, with what the m/z gives back: digits lost to rounding, or an unwritten label.

    Such a label is taken to be on the last residue. `ion_at_mz` refuses the ions that disagree.
    """
    plain = residue_masses(sequences.bare(sequence))
    gains = np.array([sequences.modification_mass(*one) for one in sequences.residues(sequence)])
    missing = (mz - precursor_mz(plain + gains, charge)) * charge
    rounded = (gains != 0) & (gains == gains.round(1))
    if abs(missing) < _ROUNDING_DA and rounded.any():
        gains += rounded * missing / rounded.sum()
    elif not abs(missing) < _AVERAGE_MASS_DA:
        gains[-1] += missing
    return (plain + gains).tolist()


def ion_at_mz(ion: Ion, mz: float, precursor: Precursor) -> Ion | None:
    """The ion with the neutral loss that its m/z shows; None if nothing explains that m/z."""
    masses = precursor.masses
    is_possible = ion.series == PRECURSOR or 0 < ion.ordinal < len(masses)
    if not is_possible or math.isnan(sum(masses) + mz):
        return None
    loss_da = (ion_mz(masses, ion) - mz) * ion.charge
    if abs(loss_da) < _AVERAGE_MASS_DA or is_isotope(ion, mz, precursor):
        return ion
    return ion._replace(loss_da=round(loss_da)) if loss_da > _LIGHTEST_LOSS_DA else None


def is_isotope(ion: Ion, mz: float, precursor: Precursor) -> bool:
    """Whether this is a precursor ion other than the monoisotopic one."""
    gain_da = (mz - precursor.mz) * ion.charge
    return ion.series == PRECURSOR and _ROUNDING_DA < abs(gain_da) < _LIGHTEST_LOSS_DA
