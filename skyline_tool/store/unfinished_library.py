"""The work on a library that is not finished yet, kept so that the same command can go on."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import filterfalse
from pathlib import Path

from dia_plugins.parafac.components import Component
from dia_plugins.parafac.settings import DeconvolutionSettings
from dia_plugins.parafac.slices import Slice
from skyline_tool.store.arrow_files import is_whole, load
from skyline_tool.store.checkpoints import identity_of, keeping, key_of

FOLDER = "unfinished_library"


@dataclass(frozen=True)
class Unfinished:
    """Where each run and slice is kept. Names hold a key of all that their content depends on."""

    runs: tuple[Path, ...]
    slices: Path


@dataclass(frozen=True)
class StoredComponents:
    """The merged components on disk. Memory holds one batch, however long the gradient."""

    paths: list[Path]

    def batches(self) -> Iterator[list[Component]]:
        return map(load, self.paths)

    def __iter__(self) -> Iterator[Component]:
        return (one for batch in self.batches() for one in batch)


def slice_path(folder: Path, piece: Slice) -> Path:
    return folder / f"{piece.first}_{piece.window}.slice"


@contextmanager
def unfinished_library(
    out: Path, inputs: Sequence[Path], settings: DeconvolutionSettings
) -> Iterator[Unfinished]:
    """What is finished stays after any failure, since a mended FASTA file or run can use it."""
    folder = out / FOLDER
    keys = (key_of([identity_of(path), settings.demultiplex]) for path in inputs)
    runs = tuple(folder / f"scans-{key}" for key in keys)
    chosen = settings.model_dump(include=set(DeconvolutionSettings.model_fields))
    slices = folder / f"slices-{key_of([[run.name for run in runs], chosen])}"
    whole_runs = (run for run in runs if all(map(is_whole, run.glob("*"))))
    for stale in set(folder.glob("*")) - {*whole_runs, slices}:
        shutil.rmtree(stale, ignore_errors=True)
    for damaged in filterfalse(is_whole, slices.glob("*.slice")):
        damaged.unlink()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with keeping(folder):
            yield Unfinished(runs, slices)
    finally:
        for part in folder.glob("*.part"):  # runs that were being read
            shutil.rmtree(part, ignore_errors=True)
        with suppress(OSError):
            folder.rmdir()  # if nothing was finished
