"""Count once the analytes that two slices have found, since slices overlap in time and in m/z."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from tensorly.metrics import congruence_coefficient

from dia_plugins.arrays import Ints
from dia_plugins.deconvolution.components import Component
from dia_plugins.scans import ENVELOPE_MZ

_MIN_CONGRUENCE = 0.8
_SAME_TIME_FWHM = 0.5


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
        pool = sorted([*held, *stretch], key=lambda one: (not one.is_in_survey, -one.strength))
        distinct = _distinct(pool, _SAME_TIME_FWHM * fwhm_s, tolerance_ppm)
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
            and congruence(one, other, tolerance_ppm) >= _MIN_CONGRUENCE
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
    alike = sparse.csr_array(products, (len(pool), len(pool))) >= _MIN_CONGRUENCE
    return np.split(alike.indices, alike.indptr[1:-1])
