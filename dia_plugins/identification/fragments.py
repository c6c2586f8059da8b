"""The b and y ions of a peptide in a component or in the scans, and the assay made of them."""

from itertools import product
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Records
from dia_plugins.chemistry.ladders import Peptide
from dia_plugins.chemistry.masses import fragment_mz, residue_masses
from dia_plugins.deconvolution.components import Component
from dia_plugins.scans import Window

_MAX_ION_CHARGE = 2
_MIN_IONS, _MAX_IONS = 4, 6
_MIN_MZ, _MAX_MZ = 100.0, 2000.0
_REACH_MZ = 100.0
_MIN_COELUTION = 0.5
_FIELDS = ["is_y", "ordinal", "charge", "mz", "error_ppm", "height"]
_MIN_ORDINAL = 3  # shorter ions are common to many peptides


class Fragment(NamedTuple):
    series: str
    ordinal: int
    charge: int
    mz: float
    observed_mz: float
    intensity: float

    @property
    def name(self) -> str:
        return f"{self.series}{self.ordinal}"


def annotate(
    peptide: Peptide, charge: int, component: Component, tolerance_ppm: float
) -> list[Fragment]:
    """The ions that have a peak within the tolerance, tallest first.

    A peak that fits two ions goes to the lower charge, then to y.
    """
    masses, seen = residue_masses(*peptide), component.mz
    middles, found = (seen[1:] + seen[:-1]) / 2, dict[int, Fragment]()
    for ion_charge, series in product(range(1, min(charge, _MAX_ION_CHARGE) + 1), "yb"):
        mz = fragment_mz(masses, series, ion_charge)
        nearest = np.searchsorted(middles, mz)
        for n in np.flatnonzero(abs(seen[nearest] - mz) <= 1e-6 * tolerance_ppm * mz).tolist():
            peak = int(nearest[n])
            observed = float(seen[peak]), float(component.intensity[peak])
            found.setdefault(peak, Fragment(series, n + 1, ion_charge, float(mz[n]), *observed))
    return sorted(found.values(), key=lambda one: -one.intensity)


def coeluting(ions: Records) -> list[Fragment]:
    """Of those found in the scans, the ones that follow the rest, if enough do for an assay."""
    follows = ions["coelution"] >= _MIN_COELUTION
    kept = ions[follows] if follows.sum() >= _MIN_IONS else ions
    found = [
        Fragment("by"[is_y], ordinal, charge, mz, mz * (1 + 1e-6 * error), height)
        for is_y, ordinal, charge, mz, error, height in kept[_FIELDS].tolist()
    ]
    return sorted(found, key=lambda one: -one.intensity)


def assay(fragments: list[Fragment], window: Window, precursor_mz: float) -> list[Fragment]:
    """The 4 to 6 best ions outside the isolation window, or none (Schubert et al. 2015).

    An all-ions window has nothing outside it, so a window counts only near the precursor.
    """
    low_mz, high_mz = np.clip(window, precursor_mz - _REACH_MZ, precursor_mz + _REACH_MZ)
    usable = [
        one for one in fragments if _MIN_MZ <= one.mz <= _MAX_MZ and not low_mz <= one.mz <= high_mz
    ]
    usable.sort(key=lambda one: (one.ordinal < _MIN_ORDINAL, -one.intensity))
    return usable[:_MAX_IONS] if len(usable) >= _MIN_IONS else []
