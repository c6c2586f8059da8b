"""The spectra that are searched, which are components and scans, and their mass errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dia_plugins.calibration.mass_error import MassError
from dia_plugins.data.arrays import Floats
from dia_plugins.data.scans import Window
from dia_plugins.parafac.components import MIN_PEAKS, Component
from dia_plugins.parafac.precursors import Precursor
from dia_plugins.parafac.slices import Plan, Slice
from dia_plugins.parafac.tensor import bin_scans

NO_COMPONENT = -1
_STEP_FWHM = 1 / 3
_MAX_PEAKS = 200


class Spectrum(NamedTuple):
    window: Window
    window_number: int
    time_s: float  # on the common scale
    mz: Floats  # rising
    intensity: Floats
    precursors: tuple[Precursor, ...] = ()
    component: int = NO_COMPONENT
    is_unimodal: bool = False

    @classmethod
    def of(cls, number: int, one: Component) -> "Spectrum":
        place = one.window, one.window_number, one.apex_s
        return cls(*place, one.mz, one.intensity, one.precursors, number, one.is_unimodal)


def scan_spectra(plan: Plan, piece: Slice) -> list[Spectrum]:
    """The scans of a slice's core, averaged over the runs and over a third of a peak's width.

    So their number follows neither the runs nor the speed of the instrument. Where one run has
    few cycles in a peak, they are its scans.
    """
    runs = plan.fragment_scans(piece)
    cells, mz = bin_scans(runs, plan.calibration.tolerance_ppm)
    stride = max(round(_STEP_FWHM * plan.fwhm_cycles), 1)
    scan_times_s = np.concatenate([np.append(run.times_s, np.inf) for run in runs])
    own_s = max((run.times_s for run in runs), key=len)
    times_s = [t for t in own_s.tolist() if plan.slice_at(piece.window, t) == piece][::stride]
    distance = abs(scan_times_s - np.reshape(times_s, (-1, 1))) / plan.calibration.cycle_s
    averaged = sparse.csr_array(np.maximum(1 - distance / stride, 0)) @ cells
    averaged.sort_indices()
    spectra, window = [], (plan.windows[piece.window], piece.window)
    for time_s, first, stop in zip(times_s, averaged.indptr, averaged.indptr[1:], strict=False):
        sums, bins = averaged.data[first:stop], averaged.indices[first:stop]
        kept = np.sort(np.argsort(-sums.real, kind="stable")[:_MAX_PEAKS])
        peak_mz = mz[bins[kept]] + sums.imag[kept] / sums.real[kept]
        if len(kept) >= MIN_PEAKS:
            spectra.append(Spectrum(*window, time_s, peak_mz, sums.real[kept]))
    return spectra


class Tolerances(NamedTuple):
    precursor_ppm: float
    fragment_ppm: float


class MassErrors(NamedTuple):
    ms1: MassError
    fragments: MassError

    @property
    def tolerances(self) -> Tolerances:
        return Tolerances(self.ms1.tolerance_ppm, self.fragments.tolerance_ppm)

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
            for level in [self.ms1 if ion.is_from_ms1 else self.fragments]
        )
        return replace(one, mz=self.fragments.corrected(one.mz, one.apex_s), precursors=ions)
