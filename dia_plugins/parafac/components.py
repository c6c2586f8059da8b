"""What a model says of each analyte, and the merging of those that two slices have found."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from tensorly.metrics import congruence_coefficient

from dia_plugins.calibration.mass_error import MassError
from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.scans import ENVELOPE_MZ, Window
from dia_plugins.parafac import tuning
from dia_plugins.parafac.calibration import LandmarkCalibration
from dia_plugins.parafac.model import reconstruct
from dia_plugins.parafac.precursors import (
    Centroided,
    Levels,
    PrecursorGuess,
    is_around,
    likely_precursors,
)
from dia_plugins.parafac.ranks import Decomposition
from dia_plugins.parafac.tensor import Tensor


@dataclass(frozen=True)
class Component:
    window: Window
    window_number: int  # windows of different mobility may have the same m/z
    apex_s: float  # on the common scale
    fwhm_s: float
    is_unimodal: bool
    strength: float  # its sum of squares, in units of a bin's noise
    mz: Floats  # (peak,) rising
    intensity: Floats  # (peak,) at the apex, in the mean run
    precursors: tuple[PrecursorGuess, ...]  # the likeliest first
    abundance: Floats  # (run,) area of all fragments, in intensity x seconds
    shifts_s: Floats  # (run,) of the apex
    profile_start_s: float
    profile_step_s: float
    profile: Floats  # (cycle,) 1 at the apex

    @property
    def precursor(self) -> PrecursorGuess | None:
        return self.precursors[0] if self.precursors else None

    @property
    def is_in_ms1(self) -> bool:
        return any(one.is_from_ms1 for one in self.precursors)

    @property
    def abundance_cv(self) -> float:
        abundance = self.abundance
        return abundance.std(ddof=1) / abundance.mean() if len(abundance) > 1 else np.nan


def describe(
    tensor: Tensor,
    found: Decomposition,
    span_s: tuple[float, float],
    place: tuple[Window, int],
    tolerance_ppm: float,
) -> Iterator[Component]:
    """The components with their apex in a span, in units of the scans, with likely precursors."""
    window, window_number = place
    model, step_s = found.model, float(tensor.times_s[1] - tensor.times_s[0])
    elution = model.elution()
    following = _following(tensor, elution, window)
    for f, (profile, amounts) in enumerate(zip(model.profiles, model.amounts, strict=True)):
        height = model.spectra[:, f] * tensor.scale * profile.max() * amounts.mean()
        bins = np.flatnonzero(height > 0)
        if not len(bins):
            continue
        profile = profile / profile.max()
        apex, width = _apex_and_width(profile)
        mean_shift = float(np.average(model.shifts[f], weights=amounts))
        apex_s = float(tensor.times_s[0] + (apex + mean_shift) * step_s)
        if not span_s[0] <= apex_s <= span_s[1]:
            continue
        # A bin may hold several ions, so its m/z is taken from the cells that this one dominates.
        fitted = reconstruct(model.spectra[bins], elution)
        share = elution[f] * model.spectra[bins, f, None] / (fitted + 1e-30)
        mz = tensor.mz[bins] + _mean_distance(tensor, bins, share**2)
        order = np.argsort(mz, kind="stable")
        mz, height, is_ms1 = mz[order], height[bins][order], tensor.is_ms1[bins][order]
        own = Levels.of(Centroided(mz, height), is_ms1)
        area = height[~is_ms1].sum() * profile.sum() * step_s
        yield Component(
            window=window,
            window_number=window_number,
            apex_s=apex_s,
            fwhm_s=width * step_s,
            is_unimodal=bool(found.is_unimodal[f]),
            strength=float(((model.spectra[:, f] / tensor.noise) ** 2).sum()),
            mz=own.fragments.mz,
            intensity=own.fragments.intensity,
            precursors=likely_precursors(own, following[f], window, tolerance_ppm),
            abundance=area * amounts / amounts.mean(),
            shifts_s=(model.shifts[f] - mean_shift) * step_s,
            profile_start_s=float(tensor.times_s[0] + mean_shift * step_s),
            profile_step_s=step_s,
            profile=profile,
        )


def corrected(one: Component, ms1: MassError, fragments: MassError) -> Component:
    """Without these mass errors. A precursor that fragments have given has their error."""
    ions = tuple(
        ion._replace(mz=error.corrected(np.array([ion.mz]), one.apex_s).item())
        for ion in one.precursors
        for error in [ms1 if ion.is_from_ms1 else fragments]
    )
    return replace(one, mz=fragments.corrected(one.mz, one.apex_s), precursors=ions)


def apexes_by_run_s(components: Sequence[Component], calibration: LandmarkCalibration) -> Floats:
    """(component, run) apexes, on each run's own scale."""
    runs = len(calibration.mass_offset_ppm)
    common = np.reshape([one.apex_s + one.shifts_s for one in components], (-1, runs))
    return np.column_stack(
        [calibration.alignment.run_times_s(run, common[:, run]) for run in range(runs)]
    )


def _following(tensor: Tensor, elution: Floats, window: Window) -> list[Levels]:
    """For each component, the bins around the window, as tall as they follow its elution.

    The fit may have given a precursor's signal to a neighbour, most often with few runs.
    """
    bins = np.flatnonzero(is_around(tensor.mz, window))
    values, mz, is_ms1 = tensor.values[:, bins], tensor.mz[bins], tensor.is_ms1[bins]
    projections = (values.T @ elution.T).T.astype(float)
    cosines = projections / np.sqrt(values.power(2).sum(0) + 1e-30)
    heights = projections * tensor.scale[bins] * cosines**tuning.COSINE_POWER
    return [
        Levels.of(Centroided(mz[follows], height[follows]), is_ms1[follows])
        for height, follows in zip(heights, cosines > tuning.MIN_COSINE, strict=True)
    ]


def _mean_distance(tensor: Tensor, bins: Ints, weights: Floats) -> Floats:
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


def merge(
    stretches: Iterable[Sequence[Component]], fwhm_s: float, tolerance_ppm: float
) -> Iterator[Component]:
    """The components in order of time, without duplicates. Two stretches are held at once.

    Duplicates have adjoining windows, apexes within half a peak width, and a congruence of 0.8.
    One with a precursor in MS1 is preferred, and then the stronger.
    """
    held: list[Component] = []
    for stretch in stretches:
        earlier = {id(one) for one in held}
        pool = sorted([*held, *stretch], key=lambda one: (not one.is_in_ms1, -one.strength))
        distinct = _distinct(pool, tuning.SAME_TIME_FWHM * fwhm_s, tolerance_ppm)
        distinct.sort(key=lambda one: one.apex_s)
        yield from (one for one in distinct if id(one) in earlier)
        held = [one for one in distinct if id(one) not in earlier]
    yield from held


def congruence(first: Component, second: Component, tolerance_ppm: float) -> float:
    """Tucker's congruence, which is the cosine, between the square roots of two spectra."""
    nearest = np.searchsorted((second.mz[1:] + second.mz[:-1]) / 2, first.mz)
    is_shared = abs(second.mz[nearest] - first.mz) <= 1e-6 * tolerance_ppm * first.mz
    # The first's peaks go to the places of the second's, or else to one further place.
    places = np.where(is_shared, nearest, len(second.mz))
    both = np.bincount(places, first.intensity, len(second.mz) + 1), np.append(second.intensity, 0)
    return float(congruence_coefficient(*np.sqrt(both)[..., None])[0])


def _distinct(pool: list[Component], reach_s: float, tolerance_ppm: float) -> list[Component]:
    """Those that duplicate no earlier one that is kept."""
    kept: dict[int, Component] = {}
    for number, suspects in enumerate(_suspects(pool, reach_s, tolerance_ppm) if pool else ()):
        one = pool[number]
        if not any(
            abs(one.apex_s - other.apex_s) < reach_s
            and other.window.low_mz < one.window.high_mz + ENVELOPE_MZ
            and other.window.high_mz > one.window.low_mz - ENVELOPE_MZ
            and congruence(one, other, tolerance_ppm) >= tuning.MIN_CONGRUENCE
            for other in filter(None, map(kept.get, suspects.tolist()))
        ):
            kept[number] = one
    return list(kept.values())


def _suspects(pool: list[Component], reach_s: float, tolerance_ppm: float) -> list[Ints]:
    """For each component, the earlier ones that it could duplicate.

    Only peaks that are near in m/z, time and window are paired, so the work follows the number of
    shared peaks. The sum of their products is an upper bound of the congruence.
    """
    owner = np.repeat(np.arange(len(pool)), [len(one.mz) for one in pool])
    roots = np.sqrt(np.concatenate([one.intensity / one.intensity.sum() for one in pool]))
    windows = np.array([one.window for one in pool])
    places = (
        np.log(np.concatenate([one.mz for one in pool])) / -np.log1p(-1e-6 * tolerance_ppm),
        np.array([one.apex_s for one in pool])[owner] / reach_s,
        windows.mean(1)[owner] / (np.ptp(windows, axis=1).max() + ENVELOPE_MZ),
    )
    first, second = KDTree(np.column_stack(places)).query_pairs(1, np.inf, output_type="ndarray").T
    products = roots[first] * roots[second], (owner[second], owner[first])
    alike = sparse.csr_array(products, (len(pool), len(pool))) >= tuning.MIN_CONGRUENCE
    return np.split(alike.indices, alike.indptr[1:-1])
