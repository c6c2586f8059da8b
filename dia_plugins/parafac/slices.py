"""Cut the runs into overlapping slices, and turn one slice into components."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.scans import MS1, Run, Scans, Window
from dia_plugins.parafac import tuning
from dia_plugins.parafac.calibration import LandmarkCalibration
from dia_plugins.parafac.components import Component, describe
from dia_plugins.parafac.model import ParafacModel, reconstruct
from dia_plugins.parafac.precursors import ISOTOPES_ABOVE_MZ, ISOTOPES_BELOW_MZ
from dia_plugins.parafac.ranks import decompose
from dia_plugins.parafac.settings import DeconvolutionSettings
from dia_plugins.parafac.tensor import Binning, Tensor, build_tensor, onto_grid
from dia_plugins.spectra.centroids import read_around


class Slice(NamedTuple):
    """One window over one stretch of cycles, which count from the start of the common scale."""

    window: int
    first: int
    stop: int


class IonCurrent(NamedTuple):
    """Each is (run, cycle of the core). What is explained is rebuilt from unimodal components."""

    ms1_total: Floats  # inside the window
    ms1_explained: Floats
    ms2_total: Floats
    ms2_explained: Floats


class SliceResult(NamedTuple):
    components: list[Component]
    current: IonCurrent
    bins: int
    rank: int = 0
    unimodal: int = 0
    r_squared: float = 0.0
    without_fragments: int = 0  # components of the core that are left out


class SliceData(NamedTuple):
    tensor: Tensor  # margins included
    ms1: list[Scans]  # of each run
    fragments: list[Scans]


@dataclass(frozen=True)
class Plan:
    """All that is needed to work on any slice."""

    runs: Sequence[Run]
    windows: Sequence[Window]  # rising
    calibration: LandmarkCalibration
    settings: DeconvolutionSettings

    @property
    def fwhm_cycles(self) -> float:
        return float(
            np.clip(self.calibration.fwhm_s / self.calibration.cycle_s, *tuning.FWHM_CYCLES)
        )

    @property
    def fwhm_s(self) -> float:
        return self.fwhm_cycles * self.calibration.cycle_s

    def times_s(self, first: int, stop: int) -> Floats:
        return self.calibration.span_s[0] + self.calibration.cycle_s * np.arange(first, stop)

    def times_with_margins_s(self, piece: Slice) -> Floats:
        margin = int(np.ceil(tuning.MARGIN_FWHM * self.fwhm_cycles))
        return self.times_s(piece.first - margin, piece.stop + margin)

    def fragment_scans(self, piece: Slice) -> list[Scans]:
        """Of each run, margins included."""
        times_s = self.times_with_margins_s(piece)
        return [self._read(run, piece.window, times_s) for run in range(len(self.runs))]

    def ms1_scans(self, piece: Slice) -> list[Scans]:
        """Of each run, margins included, as far as the envelopes of the window's precursors go."""
        low_mz, high_mz = self.windows[piece.window]
        reach_mz = low_mz - ISOTOPES_BELOW_MZ, high_mz + ISOTOPES_ABOVE_MZ
        times_s = self.times_with_margins_s(piece)
        return [self._read(run, MS1, times_s).within(*reach_mz) for run in range(len(self.runs))]

    def _read(self, run: int, window: int, times_s: Floats) -> Scans:
        """The scans around these times, on the common scales of time and m/z."""
        ends_s = self.calibration.alignment.run_times_s(run, times_s[[0, -1]])
        scans = read_around(self.runs[run], window, ends_s)
        return scans._replace(
            times_s=self.calibration.alignment.common_times_s(run, scans.times_s),
            mz=scans.mz * (1 - 1e-6 * self.calibration.mass_offset_ppm[run]),
        )

    def slices(self) -> list[Slice]:
        return [piece for stretch in self.stretches() for piece in stretch]

    def stretches(self) -> list[list[Slice]]:
        """The slices of every window, for each stretch of time."""
        return [
            [Slice(window, first, stop) for window in range(len(self.windows))]
            for first, stop in pairwise(self._edges)
        ]

    @cached_property
    def _edges(self) -> list[int]:
        """The cycles at which stretches meet. All have about the same length."""
        cycle_s, (start_s, end_s) = self.calibration.cycle_s, self.calibration.span_s
        cycles = int((end_s - start_s) / cycle_s) + 1
        core = tuning.CORE_FWHM * self.fwhm_cycles
        if self.settings.slice_s:
            core = max(self.settings.slice_s / cycle_s, 2)
        return np.linspace(0, cycles, max(round(cycles / core), 1) + 1).astype(int).tolist()

    def summed_current(self, piece: Slice, parts: Sequence[IonCurrent]) -> IonCurrent:
        """Over the windows of this slice's stretch."""
        shape = len(IonCurrent._fields), len(self.runs), piece.stop - piece.first
        return IonCurrent(*np.reshape(parts, (-1, *shape)).sum(0))


def deconvolve(plan: Plan, piece: Slice) -> SliceResult:
    """Fit a slice with its margins, and keep the components whose apex is in its core."""
    data, core_s = read_slice(plan, piece), plan.times_s(piece.first, piece.stop)
    tensor, bins = data.tensor, len(data.tensor.mz)
    own_mz = _own_range(plan.windows, piece.window)
    if (~tensor.is_ms1).sum() < tuning.MIN_PEAKS:
        return SliceResult(
            [], _ion_current(data, ParafacModel.empty(*tensor.shape), core_s, own_mz), bins
        )
    rng = np.random.default_rng([plan.settings.seed, *piece])
    found = decompose(tensor, plan.fwhm_cycles, plan.settings, rng)
    slack_s = plan.calibration.cycle_s * (0.5 + tuning.SLACK_FWHM * plan.fwhm_cycles)
    span_s = core_s[0] - slack_s, core_s[-1] + slack_s
    place = plan.windows[piece.window], piece.window
    inside = list(describe(tensor, found, span_s, place, plan.calibration.tolerance_ppm))
    kept = [one for one in inside if len(one.mz) >= tuning.MIN_PEAKS]
    return SliceResult(
        components=kept,
        current=_ion_current(data, found.model.take(found.is_unimodal), core_s, own_mz),
        bins=bins,
        rank=found.model.rank,
        unimodal=int(found.is_unimodal.sum()),
        r_squared=found.r_squared,
        without_fragments=len(inside) - len(kept),
    )


def read_slice(plan: Plan, piece: Slice) -> SliceData:
    """A slice's tensor, and the scans that it is from."""
    ms1, fragments = plan.ms1_scans(piece), plan.fragment_scans(piece)
    binning = Binning(plan.calibration.tolerance_ppm, plan.fwhm_cycles, plan.settings.min_pairs)
    times_s = plan.times_with_margins_s(piece)
    tensor = build_tensor(ms1, fragments, times_s, binning, plan.settings.weighting)
    return SliceData(tensor, ms1, fragments)


def _own_range(windows: Sequence[Window], number: int) -> Window:
    """A window up to the middle of its overlaps, so that an MS1 peak is counted once."""
    low_mz, high_mz = windows[number]
    below = windows[number - 1].high_mz if number else low_mz
    above = windows[number + 1].low_mz if number + 1 < len(windows) else high_mz
    return Window(max(low_mz, (low_mz + below) / 2), min(high_mz, (high_mz + above) / 2))


def _ion_current(
    data: SliceData, model: ParafacModel, core_s: Floats, own_mz: Window
) -> IonCurrent:
    tensor = data.tensor
    margin = (len(tensor.times_s) - len(core_s)) // 2
    is_own = tensor.is_ms1 & (tensor.mz >= own_mz.low_mz) & (tensor.mz < own_mz.high_mz)
    return IonCurrent(
        ms1_total=np.array([_total(scans.within(*own_mz), core_s) for scans in data.ms1]),
        ms1_explained=_explained(tensor, model, is_own)[:, margin:-margin],
        ms2_total=np.array([_total(scans, core_s) for scans in data.fragments]),
        ms2_explained=_explained(tensor, model, ~tensor.is_ms1)[:, margin:-margin],
    )


def _total(scans: Scans, times_s: Floats) -> Floats:
    totals = np.bincount(scans.scan, scans.intensity, len(scans.times_s))
    return onto_grid(scans.times_s, times_s) @ totals


def _explained(tensor: Tensor, model: ParafacModel, bins: Bools) -> Floats:
    """(run, cycle) sums of the reconstructed scans, in which no cell exceeds what was seen."""
    runs, cycles, _ = tensor.shape
    elution, explained = model.elution(), np.zeros(runs * cycles)
    used = np.flatnonzero(bins & model.spectra.any(1))
    for part in np.array_split(used, len(used) * runs // 5000 + 1):
        rebuilt = reconstruct(model.spectra[part], elution)
        explained += tensor.scale[part] @ np.minimum(rebuilt, tensor.values[:, part].toarray().T)
    return explained.reshape(runs, cycles)
