"""The demo of `skydia library`: simulated runs as files, and their library against the truth."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from dia_plugins.simulation.dia_runs import Acquisition, DiaStudy, simulate_runs
from skyline_tool.commands.library import library
from skyline_tool.errors import InputError
from skyline_tool.formats.libraries.blib import modified_sequence
from skyline_tool.formats.spectra.mzml import Selected, write_mzml


class Accuracy(NamedTuple):
    entries: int
    found: float  # share of the planted precursors
    false: float  # share of the entries


def library_demo(folder: Path, seed: int, workers: int | None) -> list[str]:
    """Returns the lines to show."""
    study = simulate_runs(Acquisition(seed=seed))
    try:
        runs, fasta = write_study(study, folder / "simulated_runs")
    except OSError as error:
        cause = f"cannot be written ({error.strerror})"
        raise InputError(folder, cause, "Choose another folder with --out") from None
    record = library(runs, folder / "library", fasta=fasta, workers=workers, progress=True)
    accuracy = compare_with_truth(study, folder / "library")
    figures = {
        "Planted precursors in the library": accuracy.found,
        "False entries, at a nominal 1%": accuracy.false,
        "Fragment ion current explained": record["ion_current_explained"]["ms2"],
    }
    return [
        f"Simulated {len(study.planted)} precursors in {len(runs)} DIA runs, and built a library.",
        *(f"{name:<54}{share:>8.1%}" for name, share in figures.items()),
        f"Runs:    {fasta.parent.absolute()}",
        f"Library: {(folder / 'library').absolute()}",
    ]


def write_study(study: DiaStudy, folder: Path) -> tuple[list[Path], Path]:
    """Returns the mzML files and the FASTA file."""
    folder.mkdir(parents=True, exist_ok=True)
    runs = [folder / f"run{n + 1}.mzML" for n in range(study.design.runs)]
    fasta = folder / "proteins.fasta"
    fasta.write_text("".join(f">{name}\n{own}\n" for name, own in study.proteins.items()), "ascii")
    for run, path in enumerate(runs):
        scans = [Selected(scan) for scan in study.scans(run)]
        write_mzml(scans, len(scans), path, [fasta])
    return runs, fasta


def compare_with_truth(study: DiaStudy, results: Path) -> Accuracy:
    """A right entry has the sequence, modifications and charge, and its time within a peak."""
    apexes_s = {
        (
            modified_sequence(one.residues, one.modifications).replace("I", "L"),
            one.charge,
        ): one.apex_s
        for one in study.planted
    }
    entries = pd.read_csv(results / "tables/identifications.csv").query("InLibrary")
    columns = entries.PeptideModifiedSequence, entries.PrecursorCharge, entries.RetentionTime
    right = sum(
        abs(apexes_s.get((sequence.replace("I", "L"), charge), -1e9) - 60 * time_min)
        < study.design.fwhm_s
        for sequence, charge, time_min in zip(*columns, strict=True)
    )
    return Accuracy(
        len(entries), right / len(apexes_s), (len(entries) - right) / max(len(entries), 1)
    )
