"""An instrument's mass errors, and spectra without them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats
from dia_plugins.deconvolution.components import Component
from dia_plugins.scans import Scans


class Tolerances(NamedTuple):
    precursor_ppm: float
    fragment_ppm: float


class MassError(NamedTuple):
    """In ppm: a constant, plus a polynomial in m/z and one in time. Level beyond what was seen."""

    tolerance_ppm: float  # around the corrected m/z
    peptides: int = 0  # that it was measured on
    median_ppm: float = 0.0
    coefficients: Floats = np.zeros(1)
    ranges: Floats = np.array([[0.0, 1.0]] * 2)  # of m/z and of time

    def corrected(self, mz: Floats, times_s: Floats | float) -> Floats:
        terms = error_terms(mz, times_s, self.ranges, len(self.coefficients) // 2)
        return mz / (1 + 1e-6 * (terms @ self.coefficients))

    def of_scans(self, scans: Scans) -> Scans:
        return scans._replace(mz=self.corrected(scans.mz, scans.times_s[scans.scan]))


class MassErrors(NamedTuple):
    survey: MassError
    fragments: MassError

    @property
    def tolerances(self) -> Tolerances:
        return Tolerances(self.survey.tolerance_ppm, self.fragments.tolerance_ppm)

    def widened(self, least_ppm: float) -> "MassErrors":
        """For single scans, whose peaks scatter more than the averages that were fitted."""
        return MassErrors(
            *(e._replace(tolerance_ppm=max(e.tolerance_ppm, least_ppm)) for e in self)
        )

    def of_component(self, one: Component) -> Component:
        """A precursor that fragments have given has their error."""
        ions = tuple(
            ion._replace(mz=level.corrected(np.array([ion.mz]), one.apex_s).item())
            for ion in one.precursors
            for level in [self.survey if ion.is_from_survey else self.fragments]
        )
        return replace(one, mz=self.fragments.corrected(one.mz, one.apex_s), precursors=ions)


def error_terms(mz: Floats, times_s: Floats | float, ranges: Floats, degree: int) -> Floats:
    both = np.broadcast_arrays(mz, times_s)
    scaled = [np.interp(values, ends, (-1, 1)) for values, ends in zip(both, ranges, strict=True)]
    powers = [values**power for values in scaled for power in range(1, degree + 1)]
    return np.column_stack((np.ones(len(mz)), *powers))
