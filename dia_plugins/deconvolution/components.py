"""What a model says of each analyte, and the merging of those that two slices found."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dia_plugins.arrays import Floats
from dia_plugins.deconvolution.precursors import Precursor, find_precursors
from dia_plugins.deconvolution.ranks import Decomposition
from dia_plugins.deconvolution.tensor import Tensor
from dia_plugins.scans import Window

MIN_PEAKS = 3
_SAME_SPECTRUM = 0.8  # cosine, of square roots
_SAME_TIME_FWHM = 0.5


@dataclass(frozen=True)
class Component:
    window: Window
    apex_s: float  # on the common scale
    fwhm_s: float
    is_unimodal: bool
    strength: float  # its sum of squares, in units of a bin's noise
    mz: Floats  # (peak,) rising
    intensity: Floats  # (peak,) at the apex, in the mean run
    precursors: tuple[Precursor, ...]  # the likeliest first
    abundance: Floats  # (run,) area of all fragments, in intensity x seconds
    shifts_s: Floats  # (run,) of the apex
    profile_start_s: float
    profile_step_s: float
    profile: Floats  # (cycle,) 1 at the apex

    @property
    def precursor(self) -> Precursor | None:
        return self.precursors[0] if self.precursors else None


def describe(
    tensor: Tensor, found: Decomposition, window: Window, tolerance_ppm: float
) -> Iterator[Component]:
    model, step_s = found.model, float(tensor.times_s[1] - tensor.times_s[0])
    elution = model.elution()
    for f, (profile, amounts) in enumerate(zip(model.profiles, model.amounts, strict=True)):
        height = model.spectra[:, f] * tensor.scale * profile.max() * amounts.mean()
        bins = np.flatnonzero(height > 0)
        if not len(bins):
            continue
        # A bin may hold several ions, so its m/z is taken from the cells that this one dominates.
        share = elution[f] * model.spectra[bins, f, None] / (model.spectra[bins] @ elution + 1e-30)
        mz = tensor.mz[bins] + _mean_distance(tensor, bins, share**2)
        order = np.argsort(mz, kind="stable")
        mz, height, is_survey = mz[order], height[bins][order], tensor.is_survey[bins][order]
        profile = profile / profile.max()
        apex, width = _apex_and_width(profile)
        usual = float(np.average(model.shifts[f], weights=amounts))
        area = height[~is_survey].sum() * profile.sum() * step_s
        yield Component(
            window=window,
            apex_s=float(tensor.times_s[0] + (apex + usual) * step_s),
            fwhm_s=width * step_s,
            is_unimodal=bool(found.is_unimodal[f]),
            strength=float(((model.spectra[:, f] / tensor.noise) ** 2).sum()),
            mz=mz[~is_survey],
            intensity=height[~is_survey],
            precursors=tuple(
                find_precursors(mz[is_survey], height[is_survey], window, tolerance_ppm)
            ),
            abundance=area * amounts / amounts.mean(),
            shifts_s=(model.shifts[f] - usual) * step_s,
            profile_start_s=float(tensor.times_s[0] + usual * step_s),
            profile_step_s=step_s,
            profile=profile,
        )


def without_duplicates(
    stretches: Iterable[Sequence[Component]], fwhm_s: float, tolerance_ppm: float
) -> Iterator[Component]:
    """Of components with the same time and spectrum, the best one; in order of time.

    They come from slices that overlap in time or in m/z. Only two stretches are held at once.
    """
    held: list[Component] = []
    for stretch in stretches:
        earlier = {id(one) for one in held}
        pool = sorted([*held, *stretch], key=lambda one: (not one.precursors, -one.strength))
        apex_s = np.array([one.apex_s for one in pool])
        low_mz, high_mz = np.reshape([one.window for one in pool], (-1, 2)).T
        kept = np.zeros(len(pool), bool)
        for n, one in enumerate(pool):
            near = kept & (abs(apex_s - one.apex_s) < _SAME_TIME_FWHM * fwhm_s)
            # An isotope envelope reaches into the next window even if the two do not overlap.
            near &= (low_mz < one.window.high_mz + 1) & (high_mz > one.window.low_mz - 1)
            rivals = (pool[other] for other in np.flatnonzero(near))
            kept[n] = all(likeness(one, rival, tolerance_ppm) < _SAME_SPECTRUM for rival in rivals)
        by_time = [pool[n] for n in np.argsort(apex_s, kind="stable") if kept[n]]
        yield from (one for one in by_time if id(one) in earlier)
        held = [one for one in by_time if id(one) not in earlier]
    yield from held


def likeness(first: Component, second: Component, tolerance_ppm: float) -> float:
    """The cosine between the square roots of two spectra."""
    nearest = np.searchsorted((second.mz[1:] + second.mz[:-1]) / 2, first.mz)
    same = abs(second.mz[nearest] - first.mz) <= 1e-6 * tolerance_ppm * first.mz
    shared = np.sqrt(first.intensity[same] * second.intensity[nearest[same]]).sum()
    return float(shared / np.sqrt(first.intensity.sum() * second.intensity.sum()))


def _mean_distance(tensor: Tensor, bins: np.ndarray, weights: Floats) -> Floats:
    """From the m/z of some bins to that of their peaks, given (bin, row) weights."""
    starts, stops = tensor.values.indptr[bins], tensor.values.indptr[bins + 1]
    own = np.repeat(np.arange(len(bins)), stops - starts)
    cells = np.arange(len(own)) + (stops - (stops - starts).cumsum())[own]
    weight = weights[own, tensor.values.indices[cells]]
    moment = np.bincount(own, weight * tensor.moments.data[cells])
    return moment / (np.bincount(own, weight * tensor.values.data[cells]) + 1e-30)


def _apex_and_width(profile: Floats) -> tuple[float, float]:
    """In cycles, of the tallest peak of a profile whose maximum is 1."""
    padded = np.concatenate(([0], profile, [0]))
    top, low = padded.argmax(), np.flatnonzero(padded < 0.5)
    before, after = low[low < top][-1], low[low > top][0]
    rise = before + (0.5 - padded[before]) / (padded[before + 1] - padded[before])
    fall = after - (0.5 - padded[after]) / (padded[after - 1] - padded[after])
    apex = np.average(np.arange(before + 1, after), weights=(padded[before + 1 : after] - 0.5) ** 2)
    return float(apex - 1), float(fall - rise)
