"""The work of a job that is not finished yet, kept so that the same command can go on from it."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dia_plugins.deconvolution.components import Component
from dia_plugins.deconvolution.precursors import Precursor
from dia_plugins.deconvolution.settings import DeconvolutionSettings
from dia_plugins.deconvolution.slices import Slice, SliceResult
from dia_plugins.scans import Window
from skyline_tool.errors import InputError
from skyline_tool.version import __version__

FORMAT_VERSION = 1
FOLDER = "unfinished_library"
_NUMBERS = "apex_s", "fwhm_s", "is_unimodal", "strength", "profile_start_s", "profile_step_s"
_LISTS = "mz", "intensity", "abundance", "shifts_s", "profile", "precursors", "window"


@dataclass(frozen=True)
class Unfinished:
    """Where each run and slice is kept. Names hold a key of all that their content depends on."""

    runs: tuple[Path, ...]
    slices: Path

    def path_of(self, piece: Slice) -> Path:
        return self.slices / f"{piece.first}_{piece.window}.npz"


@contextmanager
def resumable(
    out: Path, inputs: Sequence[Path], settings: DeconvolutionSettings
) -> Iterator[Unfinished]:
    """What is finished stays if the job fails, and all is removed when it succeeds."""
    folder = out / FOLDER
    runs = tuple(folder / f"run-{_key(_identity(path))}" for path in inputs)
    chosen = settings.model_dump(include=set(DeconvolutionSettings.model_fields))
    slices = folder / f"slices-{_key([[run.name for run in runs], chosen])}"
    for stale in {*_own_entries(folder)} - {*runs, slices}:
        shutil.rmtree(stale, ignore_errors=True)
    slices.mkdir(parents=True, exist_ok=True)
    try:
        yield Unfinished(runs, slices)
        for done in _own_entries(folder):
            shutil.rmtree(done, ignore_errors=True)
    finally:
        for part in folder.glob("*.part"):  # of workers that were stopped
            shutil.rmtree(part, ignore_errors=True)
        for part in slices.glob("*.part"):
            with suppress(OSError):
                part.unlink()
        for empty in (slices, folder):
            with suppress(OSError):
                empty.rmdir()


def save_slice(result: SliceResult, path: Path) -> None:
    fields = {name: value for name, value in result._asdict().items() if name != "components"}
    save_components(result.components, path, **fields)


def load_slice(path: Path) -> SliceResult:
    with np.load(path) as saved:
        counts = [saved[name].item() for name in SliceResult._fields[2:]]
        return SliceResult(_components(saved), saved["current"], *counts)


def save_components(components: Sequence[Component], path: Path, **arrays: Any) -> None:
    """The file appears whole or not at all, even if the power fails."""
    for name in _NUMBERS:
        arrays[name] = [getattr(one, name) for one in components]
    for name in _LISTS:
        parts = [np.ravel(getattr(one, name)) for one in components]
        arrays[name] = np.concatenate([np.zeros(0), *parts])
        arrays[f"{name}_ends"] = np.cumsum([0, *map(len, parts)])
    part = path.with_name(f"{uuid.uuid4().hex}.part")
    with part.open("wb") as file:
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())
    part.replace(path)


def load_components(path: Path) -> list[Component]:
    with np.load(path) as saved:
        return _components(saved)


def _components(saved: Any) -> list[Component]:
    columns = {name: saved[name].tolist() for name in _NUMBERS}
    for name in _LISTS:
        columns[name] = np.split(saved[name], saved[f"{name}_ends"])[1:-1]
    columns["window"] = [Window(*limits.tolist()) for limits in columns["window"]]
    columns["precursors"] = [
        tuple(Precursor(mz, int(z), *rest) for mz, z, *rest in own.reshape(-1, 4).tolist())
        for own in columns["precursors"]
    ]
    rows = zip(*columns.values(), strict=True)
    return [Component(**dict(zip(columns, row, strict=True))) for row in rows]


def _own_entries(folder: Path) -> list[Path]:
    return [one for pattern in ("run-*", "slices-*", "*.part") for one in folder.glob(pattern)]


def _identity(path: Path) -> list[object]:
    try:
        files = sorted(path.rglob("*")) if path.is_dir() else [path]
        return [(str(one.resolve()), one.stat().st_size, one.stat().st_mtime_ns) for one in files]
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path") from None


def _key(content: object) -> str:
    text = repr((FORMAT_VERSION, __version__, content))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
