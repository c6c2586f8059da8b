"""An instrument's mass errors, and spectra without them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry.mass_error import MassError
from dia_plugins.deconvolution.components import Component


class Tolerances(NamedTuple):
    precursor_ppm: float
    fragment_ppm: float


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
