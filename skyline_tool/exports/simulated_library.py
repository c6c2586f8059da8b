"""Write a simulated spectral library as a table in DIA-NN's style."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path

from dia_plugins.simulation.dia_library import LibraryEntry

_COLUMNS = (
    *("ModifiedPeptide", "PeptideSequence", "PrecursorCharge", "PrecursorMz", "Tr_recalibrated"),
    *("ProteinName", "ProductMz", "LibraryIntensity", "FragmentType", "FragmentSeriesNumber"),
    *("FragmentCharge", "FragmentLossType", "decoy"),
)
_UNIMOD = {"C": "(UniMod:4)", "M": "(UniMod:35)"}  # the simulator has no other modifications


def write_library_tsv(entries: Iterable[LibraryEntry], path: Path) -> Path:
    """One row for each fragment."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(_COLUMNS)
        writer.writerows(row for entry in entries for row in _rows(entry))
    return path


def _rows(entry: LibraryEntry) -> Iterator[tuple[object, ...]]:
    residues, modifications, charge, mz = entry.precursor
    marked = zip(residues, modifications, strict=True)
    modified = "".join(letter + (_UNIMOD[letter] if mass else "") for letter, mass in marked)
    shared = modified, residues, charge, f"{mz:.5f}", f"{entry.irt:.3f}", ";".join(entry.proteins)
    for ion in entry.fragments:
        peak = f"{ion.mz:.5f}", f"{ion.intensity:.4g}"
        yield *shared, *peak, ion.series, ion.ordinal, ion.charge, "noloss", 0
