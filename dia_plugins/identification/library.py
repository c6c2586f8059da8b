"""From identifications to a library: its spectra, and the ions of each assay."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry.ladders import Peptide
from dia_plugins.chemistry.masses import fragment_mz, residue_masses
from dia_plugins.data.arrays import Records
from dia_plugins.data.scans import Window
from dia_plugins.identification.entries import BASE_PEAK, Entry
from dia_plugins.identification.error_rates import Identification
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.identification.spectra import NO_COMPONENT
from dia_plugins.parafac.components import Component, apexes_by_run_s
from dia_plugins.parafac.slices import Plan

_MAX_ION_CHARGE = 2
_MIN_IONS, _MAX_IONS = 4, 6
_MIN_MZ, _MAX_MZ = 100.0, 2000.0
_REACH_MZ = 100.0
_MIN_COELUTION = 0.5
_FIELDS = ["is_y", "ordinal", "charge", "mz", "error_ppm", "height"]
_MIN_ORDINAL = 3  # shorter ions are common to many peptides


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
    masses, seen = residue_masses(*peptide), component.mz
    middles, found = (seen[1:] + seen[:-1]) / 2, dict[int, Fragment]()
    for ion_charge, series in product(range(1, min(charge, _MAX_ION_CHARGE) + 1), "yb"):
        mz = fragment_mz(masses, series, ion_charge)
        nearest = np.searchsorted(middles, mz)
        for n in np.flatnonzero(abs(seen[nearest] - mz) <= 1e-6 * tolerance_ppm * mz).tolist():
            peak = int(nearest[n])
            observed = float(seen[peak]), float(component.intensity[peak])
            found.setdefault(peak, Fragment(series, n + 1, ion_charge, float(mz[n]), *observed))
    return sorted(found.values(), key=lambda one: -one.intensity)


def coeluting(ions: Records) -> list[Fragment]:
    """Of those found in the scans, the ones that follow the rest, if enough do for an assay."""
    follows = ions["coelution"] >= _MIN_COELUTION
    kept = ions[follows] if follows.sum() >= _MIN_IONS else ions
    found = [
        Fragment("by"[is_y], ordinal, charge, mz, mz * (1 + 1e-6 * error), height)
        for is_y, ordinal, charge, mz, error, height in kept[_FIELDS].tolist()
    ]
    return sorted(found, key=lambda one: -one.intensity)


def assay(fragments: list[Fragment], window: Window, precursor_mz: float) -> list[Fragment]:
    """The 4 to 6 best ions outside the isolation window, or none (Schubert et al. 2015).

    An all-ions window has nothing outside it, so a window counts only near the precursor.
    """
    low_mz, high_mz = np.clip(window, precursor_mz - _REACH_MZ, precursor_mz + _REACH_MZ)
    usable = [
        one for one in fragments if _MIN_MZ <= one.mz <= _MAX_MZ and not low_mz <= one.mz <= high_mz
    ]
    usable.sort(key=lambda one: (one.ordinal < _MIN_ORDINAL, -one.intensity))
    return usable[:_MAX_IONS] if len(usable) >= _MIN_IONS else []


class Accepted(NamedTuple):
    """A precursor of the library."""

    found: Identification
    component: Component | None  # None if only the scans show it
    fragments: list[Fragment]

    @property
    def time_s(self) -> float:
        return self.component.apex_s if self.component else self.found.match.time_s


class Assay(NamedTuple):
    found: Identification
    time_min: float
    ions: list[Fragment]  # the tallest has 10,000


def passes(found: Identification, settings: LibrarySettings) -> bool:
    """The library holds the targets that pass at every level. A shared peptide has no group."""
    return (
        not found.match.is_decoy
        and found.q_value <= settings.fdr
        and found.peptide_q_value <= settings.peptide_fdr
        and (settings.protein_fdr == 1 or found.protein_q_value <= settings.protein_fdr)
    )


def accept(
    passed: Iterable[Identification], components: Iterable[Component], tolerance_ppm: float
) -> list[Accepted]:
    """With their annotated spectra, in order of time."""
    by_component = defaultdict(list)
    for one in passed:
        by_component[one.match.component].append(one)
    accepted = [
        Accepted(one, own, annotate(one.match.peptide, one.match.charge, own, tolerance_ppm))
        for number, own in enumerate(components)
        for one in by_component.get(number, ())
    ]
    for one in by_component.get(NO_COMPONENT, ()):
        accepted.append(Accepted(one, None, coeluting(one.ions)))
    return sorted(accepted, key=lambda one: one.time_s)


def entries_of(accepted: Sequence[Accepted], plan: Plan) -> Iterator[Entry]:
    """A component's whole spectrum, with its apex in every run that has it.

    From the scans there are only the b and y ions, and the time is that of the alignment.
    """
    calibration, runs = plan.calibration, range(len(plan.runs))
    for one in accepted:
        match, component = one.found.match, one.component
        if component:
            peaks, best_run = (component.mz, component.intensity), int(component.abundance.argmax())
            own_s = apexes_by_run_s([component], calibration)[0]
            times_min = {run: own_s[run] / 60 for run in runs if component.abundance[run]}
        else:
            mz, intensity = np.array(sorted((i.observed_mz, i.intensity) for i in one.fragments)).T
            peaks, best_run = (mz, intensity), match.best_run
            common_s = np.array([one.time_s])
            times_min = {run: calibration.to_run(run, common_s).item() / 60 for run in runs}
        yield Entry(
            *(*match.peptide, match.charge, match.peptide.mz(match.charge), *peaks),
            time_min=one.time_s / 60,
            q_value=one.found.q_value,
            proteins=one.found.proteins,
            source_times_min=times_min,
            best_source=best_run,
        )


def assays_of(accepted: Iterable[Accepted], windows: Sequence[Window]) -> Iterator[Assay]:
    """Of the precursors with enough ions. A peptide has one time: that of its best precursor."""
    times_min: dict[Peptide, float] = {}
    for one in sorted(accepted, key=lambda one: -one.found.score):
        match = one.found.match
        time_min = times_min.setdefault(match.peptide, one.time_s / 60)
        if ions := assay(
            one.fragments, windows[match.window_number], match.peptide.mz(match.charge)
        ):
            tallest = max(ion.intensity for ion in ions)
            scaled = [ion._replace(intensity=BASE_PEAK * ion.intensity / tallest) for ion in ions]
            yield Assay(one.found, time_min, scaled)
