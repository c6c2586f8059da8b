"""Monoisotopic masses of residues, peptides and their fragments, from pyteomics' tables."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from pyteomics.mass import calculate_mass, nist_mass, std_aa_mass, std_ion_comp

from dia_plugins.data.arrays import Floats

_Mass = TypeVar("_Mass", float, Floats)

PROTON_DA: float = nist_mass["H+"][0][0]
ISOTOPE_DA: float = nist_mass["C"][13][0] - nist_mass["C"][12][0]
WATER_DA: float = calculate_mass(formula="H2O")
AMMONIA_DA: float = calculate_mass(formula="NH3")
OXIDATION_DA: float = calculate_mass(formula="O")
CARBAMIDOMETHYL_DA: float = calculate_mass(formula="C2H3NO")
DA_PER_HEAVY_ATOM = 1800.0  # in an average peptide
RESIDUE_DA: dict[str, float] = std_aa_mass
# What a fragment of each series weighs beyond its residues and protons
SERIES_DA: dict[str, float] = {
    series: WATER_DA + calculate_mass(composition=std_ion_comp[series]) for series in "abcxyz"
}


def residue_masses(residues: str, modifications_da: Sequence[float] | Floats | float = 0) -> Floats:
    """The mass of each residue with its modifications; NaN for a letter that is no amino acid."""
    return np.array([RESIDUE_DA.get(letter, np.nan) for letter in residues]) + modifications_da


def mz_of(neutral_da: _Mass, charge: float | Floats) -> _Mass:
    """m/z = mass / charge + proton."""
    return neutral_da / charge + PROTON_DA  # type: ignore[return-value]


def precursor_mz(masses: Floats, charge: int) -> float:
    """The m/z of the whole peptide with these residue masses."""
    return mz_of(float(masses.sum()) + WATER_DA, charge)


def fragment_mz(masses: Floats, series: str, charge: int = 1) -> Floats:
    """The m/z of a series' ions, such as y1 to y(n-1), of the peptide with these residue masses."""
    from_its_end = masses if series in "abc" else masses[::-1]
    return mz_of(from_its_end[:-1].cumsum() + SERIES_DA[series], charge)
