"""From identified precursors to a library: their components, spectra and assays."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry.ladders import Peptide
from dia_plugins.chemistry.masses import fragment_mz, residue_masses
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.scans import ENVELOPE_MZ, Window
from dia_plugins.parafac.components import Component
from dia_plugins.search import tuning
from dia_plugins.search.entries import BASE_PEAK, LibraryEntry
from dia_plugins.search.hits import MeasuredHits
from dia_plugins.search.library import Library

NO_COMPONENT = -1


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
    masses, found = residue_masses(*peptide), dict[int, Fragment]()
    for ion_charge, series in product(range(1, min(charge, tuning.MAX_ION_CHARGE) + 1), "yb"):
        mz = fragment_mz(masses, series, ion_charge)
        nearest = _nearest(component.mz, mz, tolerance_ppm)
        for n in np.flatnonzero(nearest >= 0).tolist():
            peak = int(nearest[n])
            observed = float(component.mz[peak]), float(component.intensity[peak])
            found.setdefault(peak, Fragment(series, n + 1, ion_charge, float(mz[n]), *observed))
    return sorted(found.values(), key=lambda one: -one.intensity)


def coeluting(measured: MeasuredHits) -> Bools:
    """(ion,) whether it follows the others at the apex. Where too few do, all that are seen."""
    seen = measured.seen
    is_seen = np.isfinite(measured.error_ppm) & (seen.ions["intensity"] > 0)
    follows = is_seen & (measured.explained >= tuning.MIN_EXPLAINED)
    are_few = np.bincount(seen.owner, follows, len(seen)) < tuning.MIN_ASSAY_IONS
    return follows | (is_seen & are_few[seen.owner])


def fragments_of(measured: MeasuredHits) -> list[list[Fragment]]:
    """The co-eluting ions of each hit, tallest first."""
    seen, is_kept = measured.seen, coeluting(measured)
    observed_mz = seen.ions["mz"] * (1 + 1e-6 * measured.error_ppm)
    found: list[list[Fragment]] = [[] for _ in range(len(seen))]
    ions = seen.ions[["series", "ordinal", "charge", "mz", "intensity"]][is_kept].tolist()
    rows = zip(seen.owner[is_kept].tolist(), observed_mz[is_kept].tolist(), ions, strict=True)
    for owner, observed, (series, ordinal, charge, mz, height) in rows:
        found[owner].append(Fragment(chr(series), ordinal, charge, mz, observed, height))
    return [sorted(own, key=lambda one: -one.intensity) for own in found]


def holding_components(
    seen: Library,
    times_s: Floats,
    components: Iterable[Component],
    fwhm_s: float,
    tolerance_ppm: float,
) -> Ints:
    """(precursor,) the component of its window and time that has most of its ions, if any does.

    Ions count by the roots of their heights.
    """
    order, weights = np.argsort(times_s), np.sqrt(seen.ions["intensity"])
    weights /= np.bincount(seen.owner, weights)[seen.owner]
    rising_s, reach_s = times_s[order], tuning.SAME_TIME_FWHM * fwhm_s * np.array([-1, 1])
    best, share = np.full(len(seen), NO_COMPONENT), np.full(len(seen), tuning.MIN_IN_COMPONENT)
    for number, one in enumerate(components):
        rows = order[slice(*rising_s.searchsorted(one.apex_s + reach_s))]
        mz, (low_mz, high_mz) = seen.precursor_mz[rows], one.window
        rows = rows[(mz > low_mz - ENVELOPE_MZ) & (mz < high_mz)]
        ions = seen.ions_of(rows)
        is_held = _nearest(one.mz, seen.ions["mz"][ions], tolerance_ppm) >= 0
        owner = np.arange(len(rows)).repeat(seen.ion_count[rows])
        held = np.bincount(owner, weights[ions] * is_held, len(rows))
        is_better = held > share[rows]
        best[rows[is_better]], share[rows[is_better]] = number, held[is_better]
    return best


def _nearest(peaks_mz: Floats, mz: Floats, tolerance_ppm: float) -> Ints:
    """The peak that is nearest to each m/z, or -1 if that is beyond the tolerance."""
    nearest = np.searchsorted((peaks_mz[1:] + peaks_mz[:-1]) / 2, mz)
    return np.where(abs(peaks_mz[nearest] - mz) <= 1e-6 * tolerance_ppm * mz, nearest, -1)


def assay(fragments: list[Fragment], window: Window, precursor_mz: float) -> list[Fragment]:
    """The 4 to 6 best ions outside the isolation window, or none (Schubert et al. 2015).

    An all-ions window has nothing outside it, so a window counts only near the precursor.
    """
    low_mz, high_mz = np.clip(
        window, precursor_mz - tuning.ISOLATION_REACH_MZ, precursor_mz + tuning.ISOLATION_REACH_MZ
    )
    usable = [
        one
        for one in fragments
        if tuning.MIN_ASSAY_MZ <= one.mz <= tuning.MAX_ASSAY_MZ and not low_mz <= one.mz <= high_mz
    ]
    usable.sort(key=lambda one: (one.ordinal < tuning.MIN_ORDINAL, -one.intensity))
    return usable[: tuning.MAX_ASSAY_IONS] if len(usable) >= tuning.MIN_ASSAY_IONS else []


class Identification(NamedTuple):
    """A precursor at its best peak. Times are on the components' common scale."""

    peptide: Peptide
    charge: int
    proteins: tuple[str, ...]
    q_value: float
    window: Window
    time_s: float
    run_times_s: dict[int, float]  # in the runs that detect it, with its best run first
    fragments: list[Fragment]  # tallest first
    component: int = NO_COMPONENT
    spectrum: tuple[Floats, Floats] | None = None  # m/z and intensity, of the component

    @property
    def precursor_mz(self) -> float:
        return self.peptide.mz(self.charge)

    def entry(self) -> LibraryEntry:
        """With its component's whole spectrum, or else the b and y ions from the scans."""
        ions = sorted((ion.observed_mz, ion.intensity) for ion in self.fragments)
        mz, intensity = self.spectrum or np.array(ions).T
        return LibraryEntry(
            *(*self.peptide, self.charge, self.precursor_mz, mz, intensity),
            time_min=self.time_s / 60,
            q_value=self.q_value,
            proteins=self.proteins,
            source_times_min={run: time_s / 60 for run, time_s in self.run_times_s.items()},
            best_source=next(iter(self.run_times_s)),
        )


def with_spectra(
    found: Sequence[Identification], components: Iterable[Component], tolerance_ppm: float
) -> list[Identification]:
    """Those that a component holds get its spectrum, and their fragments from that."""
    result, rows_of = list(found), defaultdict(list)
    for row, one in enumerate(found):
        rows_of[one.component].append(row)
    for number, own in enumerate(components):
        for row in rows_of.get(number, ()):
            ions = annotate(found[row].peptide, found[row].charge, own, tolerance_ppm)
            result[row] = found[row]._replace(fragments=ions, spectrum=(own.mz, own.intensity))
    return result


def assays_of(found: Iterable[Identification]) -> Iterator[Identification]:
    """Those with enough ions, and only these, of which the tallest has 10,000.

    `found` has the best first. A peptide has one time: that of its best precursor.
    """
    times_s: dict[Peptide, float] = {}
    for one in found:
        time_s = times_s.setdefault(one.peptide, one.time_s)
        if ions := assay(one.fragments, one.window, one.precursor_mz):
            tallest = max(ion.intensity for ion in ions)
            scaled = [ion._replace(intensity=BASE_PEAK * ion.intensity / tallest) for ion in ions]
            yield one._replace(time_s=time_s, fragments=scaled)
