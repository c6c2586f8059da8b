"""The b and y ions of a peptide in a component's spectrum, and the assay made of them."""

from typing import NamedTuple

import numpy as np
from pyteomics.mass import std_aa_mass

from dia_plugins.arrays import Floats
from dia_plugins.chemistry.masses import PROTON_DA, WATER_DA
from dia_plugins.deconvolution.components import Component
from dia_plugins.identification.search import Peptide
from dia_plugins.scans import Window

_ASSAY_IONS = 4, 6
_ASSAY_MZ = 100.0, 2000.0
_MIN_ORDINAL = 3  # shorter ions are common to many peptides


class Fragment(NamedTuple):
    series: str
    ordinal: int
    charge: int
    mz: float
    observed_mz: float
    intensity: float


def precursor_mz(peptide: Peptide, charge: int) -> float:
    return float((_masses(peptide).sum() + WATER_DA) / charge + PROTON_DA)


def annotate(
    peptide: Peptide, charge: int, component: Component, tolerance_ppm: float
) -> list[Fragment]:
    """Tallest first. A peak that fits two ions goes to the lower charge, then to y."""
    masses, seen = _masses(peptide), component.mz
    ladders = {"y": masses[:0:-1].cumsum() + WATER_DA, "b": masses[:-1].cumsum()}
    middles, found = (seen[1:] + seen[:-1]) / 2, dict[int, Fragment]()
    for own_charge in range(1, min(charge, 2) + 1):
        for series, ladder in ladders.items():
            mz = ladder / own_charge + PROTON_DA
            nearest = np.searchsorted(middles, mz)
            for n in np.flatnonzero(abs(seen[nearest] - mz) <= 1e-6 * tolerance_ppm * mz).tolist():
                peak = int(nearest[n])
                values = float(mz[n]), float(seen[peak]), float(component.intensity[peak])
                found.setdefault(peak, Fragment(series, n + 1, own_charge, *values))
    return sorted(found.values(), key=lambda one: -one.intensity)


def assay(fragments: list[Fragment], window: Window) -> list[Fragment]:
    """The 4 to 6 best ions outside the isolation window, or none (Schubert et al. 2015)."""
    usable = [
        one
        for one in fragments
        if _ASSAY_MZ[0] <= one.mz <= _ASSAY_MZ[1] and not window.low_mz <= one.mz <= window.high_mz
    ]
    usable.sort(key=lambda one: (one.ordinal < _MIN_ORDINAL, -one.intensity))
    return usable[: _ASSAY_IONS[1]] if len(usable) >= _ASSAY_IONS[0] else []


def _masses(peptide: Peptide) -> Floats:
    return np.array([std_aa_mass[letter] for letter in peptide.residues]) + peptide.modifications
