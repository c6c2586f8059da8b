"""Simulated studies as files: Skyline's report, and a library in DIA-NN's style."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.data.arrays import Floats
from dia_plugins.peaks.integration import integrate
from dia_plugins.simulation import SimulatedAnalyte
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


def write_report(analytes: Iterable[SimulatedAnalyte], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, analyte in enumerate(analytes):
            report_rows(analyte).to_csv(file, header=number == 0, index=False, na_rep="#N/A")


def replicate_name(run: int) -> str:
    return f"run{run + 1:02}"


def report_rows(analyte: SimulatedAnalyte) -> pd.DataFrame:
    """One row per label, transition and run, with lists rounded as Skyline rounds them."""
    traces, peptide = analyte.traces, analyte.peptide
    runs, labels, transitions, points = traces.intensities.shape
    label, j, run = np.indices((labels, transitions, runs)).reshape(3, -1)
    label_name, ion = np.array(["light", "heavy"])[label], np.array(traces.ions)[j]
    product_charge = np.where(traces.is_ms1[j], peptide.charge, 1)
    replicate = [replicate_name(number) for number in run]
    stem = [
        f"/{analyte.protein}/{peptide.sequence}/{name}{'+' * peptide.charge}" for name in label_name
    ]
    areas = integrate(traces.intensities, traces.input_indices, traces.step_min)
    errors, times = traces.mass_errors_ppm, traces.time_at(np.tile(np.arange(points), (runs, 1)))
    return pd.DataFrame(
        {
            "ProteinName": analyte.protein,
            "PeptideModifiedSequence": peptide.sequence,
            "ModifiedSequence": np.array([peptide.sequence, peptide.heavy_sequence])[label],
            "IsotopeLabelType": label_name,
            "IsDecoy": analyte.is_decoy,
            "PrecursorCharge": peptide.charge,
            "PrecursorMz": peptide.precursor_mz[label].round(6),
            "FragmentIon": ion,
            "ProductCharge": product_charge,
            "ProductMz": traces.product_mz[label, j].round(6),
            "LibraryIntensity": traces.library[j],
            "Quantitative": traces.quantitative[j],
            "TransitionLocator": [
                f"Transition:{s}/{name}{'+' * z}"
                for s, name, z in zip(stem, ion, product_charge, strict=True)
            ],
            "PredictedRetentionTime": round(traces.predicted_min, 2),
            "ReplicateName": replicate,
            "FileName": [f"{name}.raw" for name in replicate],
            "FilePath": [f"D:\\data\\{name}.raw" for name in replicate],
            "PrecursorResultLocator": [
                f"PrecursorResult:{s}/{name}" for s, name in zip(stem, replicate, strict=True)
            ],
            "MinStartTime": traces.start_min[run, label].round(4),
            "MaxEndTime": traces.end_min[run, label].round(4),
            "UserSetTotal": np.where(traces.set_by_hand[run], "TRUE", "FALSE"),
            **dict.fromkeys(("DetectionQValue", "DetectionZScore"), np.nan),
            "Area": areas[run, label, j].round(1),
            "InterpolatedTimes": np.array(_lists(times, 2), object)[run],
            "InterpolatedIntensities": _lists(traces.intensities[run, label, j], 0),
            "InterpolatedMassErrors": "" if errors is None else _lists(errors[run, label, j], 1),
        }
    )


def _lists(rows: Floats, decimals: int) -> list[str]:
    items = pa.array(rows.astype(np.float64).round(decimals).ravel() + 0.0).cast(pa.string())
    lists = pa.ListArray.from_arrays(np.arange(len(rows) + 1) * rows.shape[1], items)
    return pc.binary_join(lists, ",").to_pylist()
