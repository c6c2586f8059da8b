"""From components to a library: search, control the FDR, and choose the ions of each assay."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dia_plugins.deconvolution.components import Component, apexes_by_run_s
from dia_plugins.deconvolution.survey import Calibration
from dia_plugins.identification.entries import BASE_PEAK, Entry
from dia_plugins.identification.fragments import Fragment, annotate, assay
from dia_plugins.identification.rescoring import Identification, identify
from dia_plugins.identification.scrambling import peptides_of, scrambled
from dia_plugins.identification.search import Match, Peptide, search
from dia_plugins.identification.settings import LibrarySettings

# The bins do not show an instrument's calibration error, and a component averages many scans.
_TOLERANCE_PPM = 20.0, 40.0


class Accepted(NamedTuple):
    """A precursor of the library."""

    found: Identification
    component: Component
    fragments: list[Fragment]


class Assay(NamedTuple):
    match: Match
    time_min: float
    ions: list[Fragment]  # the tallest has 10,000


@dataclass(frozen=True)
class LibrarySearch:
    components: Iterable[Component]  # read several times
    calibration: Calibration
    settings: LibrarySettings
    threads: int

    @property
    def tolerance_ppm(self) -> float:
        measured_ppm = float(np.clip(self.calibration.tolerance_ppm, *_TOLERANCE_PPM))
        return self.settings.search_tolerance_ppm or measured_ppm

    def identify(self, proteins: Mapping[str, str]) -> list[Identification]:
        """The best match of each precursor with its q-value, decoys included; the best first."""
        queries = search(self.components, proteins, self.settings, self.tolerance_ppm, self.threads)
        return identify(queries, self.components, self.tolerance_ppm, self.settings.seed)

    def identify_scrambled(self, proteins: Mapping[str, str]) -> list[Identification]:
        """The same in a scrambled proteome, without the peptides that scrambling has left real."""
        real = peptides_of(proteins, self.settings)
        found = self.identify(scrambled(proteins, self.settings))
        return [one for one in found if one.match.peptide.leucine_form not in real]

    def passes(self, found: Identification) -> bool:
        """The library holds the targets with q <= fdr."""
        return found.q_value <= self.settings.fdr and not found.match.is_decoy

    def accept(self, found: Iterable[Identification]) -> list[Accepted]:
        """Those that pass, with their annotated spectra, in the order of the components."""
        passed = defaultdict(list)
        for one in filter(self.passes, found):
            passed[one.component].append(one)
        return [
            Accepted(
                one, own, annotate(one.match.peptide, one.match.charge, own, self.tolerance_ppm)
            )
            for number, own in enumerate(self.components)
            for one in passed.get(number, ())
        ]


def entries_of(accepted: Sequence[Accepted], calibration: Calibration) -> list[Entry]:
    """Each component's whole spectrum, with its apex in every run that has it."""
    times_min = apexes_by_run_s([one.component for one in accepted], calibration) / 60
    return [
        Entry(
            *found.match.peptide,
            charge=found.match.charge,
            precursor_mz=found.match.precursor_mz,
            mz=component.mz,
            intensity=component.intensity,
            time_min=component.apex_s / 60,
            q_value=found.q_value,
            proteins=found.match.proteins,
            source_times_min={
                run: own[run] for run in np.flatnonzero(component.abundance).tolist()
            },
            best_source=int(component.abundance.argmax()),
        )
        for (found, component, _), own in zip(accepted, times_min, strict=True)
    ]


def assays_of(accepted: Iterable[Accepted]) -> Iterator[Assay]:
    """Of the precursors with enough ions. A peptide has one time: that of its best precursor."""
    times_min: dict[Peptide, float] = {}
    for found, component, fragments in sorted(accepted, key=lambda one: -one.found.score):
        time_min = times_min.setdefault(found.match.peptide, component.apex_s / 60)
        if ions := assay(fragments, component.window):
            tallest = max(ion.intensity for ion in ions)
            scaled = [ion._replace(intensity=BASE_PEAK * ion.intensity / tallest) for ion in ions]
            yield Assay(found.match, time_min, scaled)
