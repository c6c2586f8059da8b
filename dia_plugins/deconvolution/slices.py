"""Cut the runs into overlapping slices, and turn one slice into components."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats
from dia_plugins.deconvolution.components import MIN_PEAKS, Component, describe
from dia_plugins.deconvolution.ranks import Decomposition, decompose
from dia_plugins.deconvolution.settings import DeconvolutionSettings
from dia_plugins.deconvolution.survey import Calibration
from dia_plugins.deconvolution.tensor import Tensor, build_tensor, onto_grid
from dia_plugins.scans import SURVEY, Run, Scans, Window

_CORE_FWHM = 5.0
_MARGIN_FWHM = 1.5
_SLACK_FWHM = 0.2  # two slices may each see an apex just beyond their common edge
_FWHM_CYCLES = 1.5, 40.0  # beyond these, a slice would be too short to fit or too long to hold
_ISOTOPES_BELOW_MZ, _ISOTOPES_ABOVE_MZ = 1.1, 2.1


class Slice(NamedTuple):
    """One window over one stretch of cycles, which count from the start of the common scale."""

    window: int
    first: int
    stop: int


class SliceResult(NamedTuple):
    components: list[Component]
    current: Floats  # (level, total or explained, run, cycle of the core)
    bins: int
    rank: int
    unimodal: int
    r_squared: float
    without_fragments: int  # components of the core that are left out


@dataclass(frozen=True)
class Plan:
    """All that is needed to work on any slice."""

    runs: Sequence[Run]
    windows: Sequence[Window]  # rising
    calibration: Calibration
    settings: DeconvolutionSettings

    @property
    def fwhm_cycles(self) -> float:
        return float(np.clip(self.calibration.fwhm_s / self.calibration.cycle_s, *_FWHM_CYCLES))

    def times_s(self, first: int, stop: int) -> Floats:
        return self.calibration.span_s[0] + self.calibration.cycle_s * np.arange(first, stop)

    def slices(self) -> list[Slice]:
        """Stretch by stretch, all of about the same length."""
        cycle_s, (start_s, end_s) = self.calibration.cycle_s, self.calibration.span_s
        cycles = int((end_s - start_s) / cycle_s) + 1
        core = _CORE_FWHM * self.fwhm_cycles
        if self.settings.slice_s:
            core = max(self.settings.slice_s / cycle_s, 2)
        edges = np.linspace(0, cycles, max(round(cycles / core), 1) + 1).astype(int).tolist()
        return [
            Slice(window, first, stop)
            for first, stop in pairwise(edges)
            for window in range(len(self.windows))
        ]


def deconvolve(plan: Plan, piece: Slice) -> SliceResult:
    """The components whose apex is in the slice's core, and the ion current that is explained."""
    tensor, levels = slice_tensor(plan, piece)
    core_s = plan.times_s(piece.first, piece.stop)
    own_mz = _own_range(plan.windows, piece.window)
    current = np.zeros((2, 2, len(plan.runs), len(core_s)))
    current[0, 0] = [_current(scans.within(*own_mz), core_s) for scans in levels[0]]
    current[1, 0] = [_current(scans, core_s) for scans in levels[1]]
    if (~tensor.is_survey).sum() < MIN_PEAKS:
        return SliceResult([], current, tensor.shape[2], 0, 0, 0.0, 0)

    rng = np.random.default_rng([plan.settings.seed, *piece])
    found = decompose(tensor, plan.fwhm_cycles, plan.settings, rng)
    margin = (len(tensor.times_s) - len(core_s)) // 2
    is_own = tensor.is_survey & (tensor.mz >= own_mz[0]) & (tensor.mz < own_mz[1])
    for level, bins in enumerate((is_own, ~tensor.is_survey)):
        current[level, 1] = _explained(tensor, found, bins)[:, margin:-margin]
    slack_s = plan.calibration.cycle_s * (0.5 + _SLACK_FWHM * plan.fwhm_cycles)
    window, tolerance_ppm = plan.windows[piece.window], plan.calibration.tolerance_ppm
    inside = [
        one
        for one in describe(tensor, found, window, tolerance_ppm)
        if core_s[0] - slack_s <= one.apex_s <= core_s[-1] + slack_s
    ]
    kept = [one for one in inside if len(one.mz) >= MIN_PEAKS]
    counts = tensor.shape[2], found.model.rank, int(found.is_unimodal.sum())
    return SliceResult(kept, current, *counts, found.r_squared, len(inside) - len(kept))


def slice_tensor(plan: Plan, piece: Slice) -> tuple[Tensor, tuple[list[Scans], list[Scans]]]:
    """The tensor, margins included, and every run's survey and fragment scans that it is from."""
    margin = int(np.ceil(_MARGIN_FWHM * plan.fwhm_cycles))
    times_s = plan.times_s(piece.first - margin, piece.stop + margin)
    low_mz, high_mz = plan.windows[piece.window]
    reach_mz = low_mz - _ISOTOPES_BELOW_MZ, high_mz + _ISOTOPES_ABOVE_MZ
    runs = range(len(plan.runs))
    survey = [_read(plan, run, SURVEY, times_s).within(*reach_mz) for run in runs]
    fragments = [_read(plan, run, piece.window, times_s) for run in runs]
    how = plan.calibration.tolerance_ppm, plan.settings.weighting
    return build_tensor(survey, fragments, times_s, *how), (survey, fragments)


def _read(plan: Plan, run: int, window: int, times_s: Floats) -> Scans:
    """The scans around these times, on the common scales of time and m/z."""
    ends_s = plan.calibration.to_run(run, times_s[[0, -1]])
    first, last = np.searchsorted(plan.runs[run].times_s(window), ends_s).tolist()
    scans = plan.runs[run].read(window, max(first - 1, 0), last + 1)
    return scans._replace(
        times_s=plan.calibration.to_common(run, scans.times_s),
        mz=scans.mz * (1 - 1e-6 * plan.calibration.mass_offset_ppm[run]),
    )


def _own_range(windows: Sequence[Window], number: int) -> tuple[float, float]:
    """A window up to the middle of its overlaps, so that a survey peak is counted once."""
    low_mz, high_mz = windows[number]
    below = windows[number - 1].high_mz if number else low_mz
    above = windows[number + 1].low_mz if number + 1 < len(windows) else high_mz
    return max(low_mz, (low_mz + below) / 2), min(high_mz, (high_mz + above) / 2)


def _current(scans: Scans, times_s: Floats) -> Floats:
    totals = np.bincount(scans.scan, scans.intensity, len(scans.times_s))
    return onto_grid(scans.times_s, times_s) @ totals


def _explained(tensor: Tensor, found: Decomposition, bins: Bools) -> Floats:
    """(run, cycle) sums of the scans rebuilt from unimodal components, at most what was seen."""
    model, (runs, cycles, _) = found.model.take(found.is_unimodal), tensor.shape
    elution, explained = model.elution(), np.zeros(runs * cycles)
    used = np.flatnonzero(bins & model.spectra.any(1))
    for part in np.array_split(used, len(used) * runs // 5000 + 1):
        rebuilt = model.spectra[part] @ elution
        explained += tensor.scale[part] @ np.minimum(rebuilt, tensor.values[:, part].toarray().T)
    return explained.reshape(runs, cycles)
