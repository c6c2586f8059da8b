"""From identifications to a library: its spectra, and the ions of each assay."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry.ladders import Peptide
from dia_plugins.deconvolution.components import Component, apexes_by_run_s
from dia_plugins.deconvolution.slices import Plan
from dia_plugins.identification.entries import BASE_PEAK, Entry
from dia_plugins.identification.error_rates import Identification
from dia_plugins.identification.fragments import Fragment, annotate, assay, coeluting
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.identification.spectra import NO_COMPONENT
from dia_plugins.scans import Window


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
