"""Write identified components as a library, an assay list and tables."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from dia_plugins.deconvolution.components import Component
from dia_plugins.deconvolution.survey import Calibration
from dia_plugins.identification.entries import Entry
from dia_plugins.identification.fragments import Fragment, annotate, assay, precursor_mz
from dia_plugins.identification.rescoring import Identification
from dia_plugins.identification.search import Match
from skyline_tool.exports.components import run_times_s
from skyline_tool.formats.libraries.blib import modified_sequence, write_blib

_IDENTIFICATION_COLUMNS = (
    *("ProteinName", "PeptideModifiedSequence", "PrecursorCharge", "IsDecoy", "Component"),
    *("PrecursorMz", "Score", "QValue"),
)
_FRAGMENT_COLUMNS = (
    *("PeptideModifiedSequence", "PrecursorCharge", "Component", "FragmentIon", "ProductCharge"),
    *("ProductMz", "ObservedMz", "Intensity"),
)
_ASSAY_COLUMNS = (
    *("ProteinName", "PeptideModifiedSequence", "PrecursorMz", "ProductMz", "PrecursorCharge"),
    *("ProductCharge", "FragmentName", "LibraryIntensity", "iRT"),
)


class Accepted(NamedTuple):
    found: Identification
    component: Component
    fragments: list[Fragment]


def with_spectra(
    accepted: Iterable[Identification], components: Iterable[Component], tolerance_ppm: float
) -> Iterator[Accepted]:
    by_component = defaultdict(list)
    for one in accepted:
        by_component[one.component].append(one)
    for number, component in enumerate(components):
        for one in by_component.get(number, ()):
            fragments = annotate(one.match.peptide, one.match.charge, component, tolerance_ppm)
            yield Accepted(one, component, fragments)


def write_library(
    accepted: Sequence[Accepted], files: Sequence[Path], calibration: Calibration, path: Path
) -> None:
    times_min = run_times_s([one.component for one in accepted], calibration) / 60
    entries = [
        Entry(
            *found.match.peptide,
            charge=found.match.charge,
            precursor_mz=precursor_mz(found.match.peptide, found.match.charge),
            mz=component.mz,
            intensity=component.intensity,
            time_min=component.apex_s / 60,
            q_value=found.q_value,
            proteins=found.match.proteins,
            source_times_min={run: own[run] for run in component.abundance.nonzero()[0].tolist()},
            best_source=int(component.abundance.argmax()),
        )
        for (found, component, _), own in zip(accepted, times_min, strict=True)
    ]
    write_blib(entries, path, [str(path.resolve()) for path in files])


def identification_table(found: Sequence[Identification]) -> pd.DataFrame:
    rows = [
        (
            *(";".join(match.proteins), _sequence(match), match.charge, match.is_decoy, at + 1),
            *(round(precursor_mz(match.peptide, match.charge), 5), score, round(q_value, 6)),
        )
        for at, match, score, q_value in found
    ]
    table = pd.DataFrame(rows, columns=_IDENTIFICATION_COLUMNS)
    return table.astype({"Component": int, "IsDecoy": bool, "QValue": float})


def fragment_table(accepted: Sequence[Accepted]) -> pd.DataFrame:
    rows = [
        (sequence, found.match.charge, found.component + 1, f"{series}{ordinal}", *rest)
        for found, _, fragments in accepted
        for sequence in [_sequence(found.match)]
        for series, ordinal, *rest in fragments
    ]
    return pd.DataFrame(rows, columns=_FRAGMENT_COLUMNS).round(5)


def assay_table(accepted: Sequence[Accepted]) -> pd.DataFrame:
    """Each peptide is under its first protein, and has one iRT: its best precursor's minutes."""
    rows, minutes = [], dict[str, float]()
    for found, component, fragments in sorted(accepted, key=lambda one: -one.found.score):
        match, ions = found.match, assay(fragments, component.window)
        head = match.proteins[0], _sequence(match), precursor_mz(match.peptide, match.charge)
        irt = minutes.setdefault(head[1], component.apex_s / 60)
        tallest = max((ion.intensity for ion in ions), default=1)
        rows += [
            (*head, mz, match.charge, charge, f"{series}{ordinal}", 1e4 * height / tallest, irt)
            for series, ordinal, charge, mz, _, height in ions
        ]
    table = pd.DataFrame(rows, columns=_ASSAY_COLUMNS).round(6).round({"LibraryIntensity": 1})
    return table.sort_values([*_ASSAY_COLUMNS[:3]], kind="stable")


def _sequence(match: Match) -> str:
    return modified_sequence(*match.peptide)
