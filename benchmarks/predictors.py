"""Held-out accuracy of the fragment and retention predictors by number of examples, and speed.

python benchmarks/predictors.py FILE [--sizes 30 150 1000] [--spoil] [--stretch]

FILE is a .blib, or a table with a row per fragment (PeptideModifiedSequence, PrecursorCharge,
PredictedTime, ProductMz, LibraryIntensity) or per peak (ModifiedSequence, PrecursorCharge,
BestRetentionTime). Similarity is the mean cosine between the roots of the intensities. Retention
error is the median distance from a curve of time, in the published units of hydrophobicity.
"""

import argparse
import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.arrays import Floats, Ints
from dia_plugins.chemistry.ladders import Ladders, Peptide
from dia_plugins.chemistry.sequences import modification_mass, residues
from dia_plugins.prediction.predictor import (
    Examples,
    Predictor,
    fragment_models,
    held_out_similarity,
)

WRONG, INTERFERED = 0.05, 0.03  # of the precursors; of the ions


class Spectrum(NamedTuple):
    sequence: str
    charge: int
    time: float
    mz: Floats
    intensity: Floats


def read_blib(path: Path) -> Iterator[Spectrum]:
    def peaks(blob: bytes, count: int, kind: str) -> Floats:
        is_plain = len(blob) == count * np.dtype(kind).itemsize
        return np.frombuffer(blob if is_plain else zlib.decompress(blob), kind)

    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as library:
        library.row_factory = sqlite3.Row
        query = "SELECT * FROM RefSpectra JOIN RefSpectraPeaks ON id = RefSpectraID"
        for row in map(dict, library.execute(query)):
            yield Spectrum(
                row["peptideModSeq"],
                row["precursorCharge"],
                row.get("retentionTime") or np.nan,
                peaks(row["peakMZ"], row["numPeaks"], "<f8"),
                peaks(row["peakIntensity"], row["numPeaks"], "<f4"),
            )


def read_table(path: Path) -> Iterator[Spectrum]:
    names = {"PeptideModifiedSequence": "ModifiedSequence", "PredictedTime": "BestRetentionTime"}
    table = pd.read_csv(path, sep="\t" if ".tsv" in path.suffixes else ",").rename(columns=names)
    columns = ["PrecursorCharge", "BestRetentionTime", "ProductMz", "LibraryIntensity"]
    values = table.dropna(subset=columns[:2]).reindex(columns=["ModifiedSequence", *columns])
    sequences, numbers = values["ModifiedSequence"].to_numpy(), values[columns].to_numpy(float)
    for rows in values.groupby(["ModifiedSequence", "PrecursorCharge"]).indices.values():
        charge, times, mz, intensity = numbers[rows].T
        yield Spectrum(sequences[rows][0], int(charge[0]), np.median(times), mz, intensity)


def annotate(spectra: list[Spectrum], tolerance_mz: float) -> Examples:
    """Each ion gets the tallest peak within the tolerance."""
    ladders = Ladders.of(
        [peptide_of(one.sequence) for one in spectra], [one.charge for one in spectra]
    )
    of_each = np.split(ladders.ions.mz, np.flatnonzero(np.diff(ladders.ions.owner)) + 1)
    heights = [
        np.where(abs(mz[:, None] - one.mz) <= tolerance_mz, one.intensity, 0).max(1)
        for mz, one in zip(of_each, spectra, strict=True)
    ]
    return Examples(ladders, np.concatenate(heights), np.array([one.time for one in spectra]))


def peptide_of(sequence: str) -> Peptide:
    found = residues(sequence)
    masses = (modification_mass(letter, text) for letter, text in found)
    return Peptide("".join(letter for letter, _ in found), tuple(masses))


def spoiled(examples: Examples, rng: np.random.Generator) -> Examples:
    """With wrong identifications, and with ions as tall as a tall one is by chance."""
    ladders, intensity, retention = examples
    is_wrong = rng.random(len(ladders)) < WRONG
    intensity = np.where(is_wrong[ladders.ions.owner], rng.permutation(intensity), intensity)
    tallest = pd.Series(intensity).groupby(ladders.ions.owner).transform("max").to_numpy()
    chance = (rng.random(len(intensity)) < INTERFERED) * rng.exponential(0.5, len(intensity))
    retention = np.where(is_wrong, rng.permutation(retention), retention)
    return Examples(ladders, intensity + chance * tallest, retention)


def measure(truth: Examples, known: Examples, judged: Ints) -> None:
    """All of the file is held out, as each precursor is predicted without its own fold."""
    others = truth.ladders.take(np.random.default_rng(0).permutation(len(truth.ladders))[:3000])
    start = time.process_time()
    predictor = Predictor.trained(known, others, 0)
    seconds = time.process_time() - start
    models = fragment_models(known.with_spectra(), 0, with_network=True)
    similarity = held_out_similarity(models, truth.with_spectra())
    times = truth.take(judged).with_times()
    errors = [
        times.retention_error(one.hydrophobicity(times.ladders)) if len(times.ladders) else np.nan
        for one in (Predictor.untrained(), predictor)
    ]
    cells = *(similarity.get(kind, np.nan) for kind in models), *errors, seconds
    kind = predictor.summary()["fragment_model"]
    print(f"{len(known.ladders):8}", *(f"{one:9.3f}" for one in cells), kind, flush=True)
    if len(known.ladders) == len(truth.ladders):
        print_speed(predictor, truth.ladders)


def print_speed(predictor: Predictor, ladders: Ladders) -> None:
    for predict, count in (predictor.intensities, 20_000), (predictor.hydrophobicity, 200_000):
        batch, start = ladders.take(np.arange(count) % len(ladders)), time.process_time()
        predict(batch)
        print(f"{predict.__name__}: {(time.process_time() - start) / count * 1e6:.2f} us each")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--sizes", type=int, nargs="*", default=[30, 150, 500, 1000, 10**6])
    parser.add_argument("--tolerance-mz", type=float, default=0.02)
    parser.add_argument("--spoil", action="store_true", help="learn from wrong and noisy examples")
    parser.add_argument("--stretch", action="store_true", help="take neighbours in time")
    asked, rng = parser.parse_args(), np.random.default_rng(0)
    read = read_blib if asked.file.suffix == ".blib" else read_table
    truth = annotate(list(read(asked.file)), asked.tolerance_mz)
    order = rng.permutation(len(truth.ladders))
    if asked.stretch:
        order = np.argsort(abs(truth.retention - np.nanmedian(truth.retention)))
    print(f"{'':9}{'similarity':^30}{'retention error':^20}")
    print("examples untrained    linear   network untrained   trained     CPU s used")
    for size in sorted({min(size, len(order)) for size in asked.sizes}):
        known = truth.take(order[:size])
        judged = order[:size] if asked.stretch else order
        measure(truth, spoiled(known, rng) if asked.spoil else known, judged)


if __name__ == "__main__":
    main()
