"""The scans of a slice as a sparse tensor of runs, cycles and m/z bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.scans import Scans
from dia_plugins.parafac import tuning

_STEPS_PER_TOLERANCE = 8


@dataclass(frozen=True)
class Tensor:
    """Unfolded: a row is a run and a cycle, and a column is a bin. MS1 bins come first."""

    times_s: Floats  # (cycle,) evenly spaced
    values: sparse.csc_array  # intensity over `scale`
    moments: sparse.csc_array  # values times their distance from the bin's m/z, in the same cells
    mz: Floats  # (bin,)
    is_ms1: Bools  # (bin,)
    scale: Floats  # (bin,)
    noise: Floats  # (bin,) root sum of squares of the noise in `values`

    @property
    def shape(self) -> tuple[int, int, int]:
        rows, bins = self.values.shape
        return rows // len(self.times_s), len(self.times_s), bins

    def dense(self) -> Floats:
        return self.values.toarray().reshape(self.shape)


class Binning(NamedTuple):
    tolerance_ppm: float
    fwhm_cycles: float
    min_pairs: int | None = None


class BinnedScans(NamedTuple):
    cells: sparse.csr_array  # (scan, bin) intensity, and as the imaginary part its moment in m/z
    mz: Floats  # (bin,)


class _Level(NamedTuple):
    cells: sparse.csc_array  # as those of the scans
    mz: Floats
    noise: Floats


def build_tensor(
    ms1: Sequence[Scans],
    fragments: Sequence[Scans],
    times_s: Floats,
    binning: Binning,
    weighting: str,
) -> Tensor:
    """Bin the scans of every run, whose times are on the common scale, and interpolate them.

    A bin is kept if it lasts from scan to scan, and is divided by its noise or as `weighting` says.
    """
    first, _ = levels = [_level(runs, times_s, binning) for runs in (ms1, fragments)]
    cells = sparse.hstack([level.cells for level in levels], format="csc")
    noise = np.concatenate([level.noise for level in levels])
    scale = noise
    if weighting != "noise":
        scale = np.sqrt(cells.real.power(2).sum(0)) if weighting == "rms" else np.ones(len(noise))
    weighted = cells.data / np.repeat(scale, np.diff(cells.indptr))
    where = cells.indices.astype(np.int32), cells.indptr.astype(np.int32)
    values, moments = (
        sparse.csc_array((part.astype(np.float32), *where), cells.shape)
        for part in (weighted.real, weighted.imag)
    )
    mz = np.concatenate([level.mz for level in levels])
    is_ms1 = np.arange(len(mz)) < len(first.mz)
    return Tensor(times_s, values, moments, mz, is_ms1, scale, noise / scale)


def bin_peaks(mz: Floats, tolerance_ppm: float) -> Ints:
    """The bin of each peak, or -1. Bins lie where peaks are densest, so no edge splits an ion."""
    if not len(mz):
        return np.zeros(0, np.int64)
    reach = _STEPS_PER_TOLERANCE
    place = np.log(mz / mz.min()) * 1e6 * reach / tolerance_ppm + 2 * reach
    steps = np.rint(place).astype(np.int64)
    counts = np.bincount(steps, minlength=steps.max() + 2 * reach).astype(np.float32)
    density = np.convolve(counts, np.exp(-0.5 * np.linspace(-3, 3, 2 * reach + 1) ** 2), "same")
    tops = 1 + np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:]))
    nearest = np.bincount((tops[:-1] + tops[1:]) // 2 + 1, minlength=len(counts)).cumsum()[steps]
    return np.where(abs(place - tops[nearest]) <= reach, nearest, -1)


def onto_grid(scan_times_s: Floats, times_s: Floats) -> Floats:
    """(cycle, scan) weights of linear interpolation; nothing beyond the first and last scan."""
    ones = np.eye(len(scan_times_s))
    weights = [np.interp(times_s, scan_times_s, one, left=0, right=0) for one in ones]
    return np.reshape(weights, (len(ones), len(times_s))).T


def bin_scans(runs: Sequence[Scans], tolerance_ppm: float) -> BinnedScans:
    """An empty row after each run keeps its last scan from the next run's first."""
    firsts = np.cumsum([0, *(len(run.times_s) + 1 for run in runs)])
    row = np.concatenate([run.scan + first for run, first in zip(runs, firsts, strict=False)])
    mz = np.concatenate([run.mz for run in runs])
    height = np.concatenate([run.intensity for run in runs])
    bins = bin_peaks(mz, tolerance_ppm)
    binned = bins >= 0
    row, mz, height, bins = row[binned], mz[binned], height[binned], bins[binned]
    centre = np.bincount(bins, height * mz) / np.maximum(np.bincount(bins, height), 1e-30)
    both = height * (1 + 1j * (mz - centre[bins]))
    return BinnedScans(sparse.csr_array((both, (row, bins)), (firsts[-1], len(centre))), centre)


def _level(runs: Sequence[Scans], times_s: Floats, binning: Binning) -> _Level:
    scans, centre = bin_scans(runs, binning.tolerance_ppm)
    kept, noise = _coherent(scans.real, centre, binning)
    blocks = [np.pad(onto_grid(run.times_s, times_s), ((0, 0), (0, 1))) for run in runs]
    grid = sparse.block_diag([sparse.csr_array(block) for block in blocks], format="csr")
    cells = sparse.csc_array(grid @ scans[:, kept])
    seen = np.flatnonzero(np.diff(cells.indptr))
    return _Level(cells[:, seen], centre[kept][seen], noise[kept][seen])


def _coherent(scans: sparse.csr_array, mz: Floats, binning: Binning) -> tuple[Ints, Floats]:
    """The bins that last from scan to scan, and the noise of all.

    noise^2 = 1.03 sum of x[t]^2 - sum of x[t] x[t + 1]
    """
    products, bins = scans[:-1].multiply(scans[1:]).tocsr(), scans.shape[1]
    total = np.bincount(scans.indices, scans.data**2, bins)
    lasting = np.bincount(products.indices, products.data, bins)
    pairs = np.bincount(products.indices, minlength=bins)
    lone_mz = mz[scans.indices[pairs[scans.indices] == 0]]
    often = pairs >= (binning.min_pairs or least_pairs(pairs, lone_mz, scans.shape[0], binning))
    kept = np.flatnonzero(often & (lasting >= tuning.MIN_COHERENCE * total))
    return kept, np.sqrt(total - lasting + tuning.MIN_NOISE * total)


def least_pairs(pairs: Ints, lone_mz: Floats, scan_count: int, binning: Binning) -> int:
    """How often a bin must be seen in two successive scans, given each bin's count of that.

    An ion worth fitting lasts for a quarter of a peak's width. Beyond that, it is the first count
    that chance would give to under half of its bins. Chance is Poisson, from the density of the
    lone peaks, which never come twice in a row, so it rises with the noise and with the runs.
    """
    least = max(round(tuning.MIN_LIFE_FWHM * binning.fwhm_cycles), 1)
    if not len(lone_mz):
        return least
    span_ppm = 2e6 * np.ptp(np.log(np.quantile(lone_mz, [0.25, 0.75])))
    places = max(span_ppm / (2 * binning.tolerance_ppm), len(np.unique(lone_mz)))
    seen = np.bincount(pairs, minlength=least)[least:]
    usual_pairs = scan_count * (len(lone_mz) / scan_count / places) ** 2
    counts = least + np.arange(len(seen))
    by_chance = places * np.exp(counts * np.log(usual_pairs) - usual_pairs - gammaln(counts + 1))
    return least + int(np.append(2 * by_chance <= seen, True).argmax())
