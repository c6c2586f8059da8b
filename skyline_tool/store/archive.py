"""The folder `review` of a result: the study as the analysis left it, before any decision.

It has all that the review page shows, and all that the tables are made from. It is a stored format,
so it holds JSON, Arrow and NumPy files with named columns, and nothing pickled.
"""

import json
import os
import shutil
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.calibration.alignment import Alignment
from dia_plugins.calibration.chromatograms import Calibration
from dia_plugins.curation.decisions import Overlay
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.curation.suitability import Cutoff
from dia_plugins.data.arrays import Ints, Records
from dia_plugins.data.parts import Part, Stored
from dia_plugins.data.tables import CONFIDENCE, PEAK, TRANSITION, Findings, table_of
from dia_plugins.data.traces import Traces
from dia_plugins.peaks.observations import MassLimits
from skyline_tool.errors import InputError
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.identities import identities_of
from skyline_tool.ledger import Record
from skyline_tool.store.assembling import MEASUREMENTS, TRANSITIONS
from skyline_tool.store.checkpoints import is_whole
from skyline_tool.store.chromatograms import Store, checkpoints_of
from skyline_tool.store.study import Study, partition_of
from skyline_tool.store.workers import Workers

FOLDER = "review"
FORMAT_VERSION = 1
_HEAD, _ARRAYS, _FINDINGS = "study.json", "study.npz", "findings.npz"
_AGAIN = "Run the analysis again into this folder, which keeps your decisions"
# Each field of the Study that the head holds, and its key there
_FLAGS = {
    "has_peaks": "has_peaks",
    "has_mass_errors": "has_mass_errors",
    "from_raw_runs": "is_searched",
}
_TABLES = {"peaks": PEAK, "transitions": TRANSITION, "confidence": CONFIDENCE}
_FAULTS = (
    *(OSError, ValueError, LookupError, TypeError, EOFError, OverflowError, MemoryError),
    *(BadZipFile, zlib.error, struct.error, pa.ArrowException),
)


def save_study(
    results: Path, study: Study, findings: Stored[Findings], overlay: Overlay, job: Record
) -> None:
    """`job` is what the command has to remember of itself."""
    folder, parts = results / FOLDER, study.partition
    list(parts.collect(partial(_save_part, folder, findings)))
    head = {
        "format_version": FORMAT_VERSION,
        "first_analytes": [part.first_analyte for part in parts.parts],
        "reports": [
            [str(one.path.absolute()), one.path.name, sorted(one.columns)] for one in study.reports
        ],
        **{key: getattr(study, name) for name, key in _FLAGS.items()},
        "curation": overlay.settings.model_dump(),
        "cutoff": overlay.cutoff and overlay.cutoff._asdict(),
        "job": job,
    }
    (folder / _HEAD).write_text(json.dumps(head, default=np.generic.item), "ascii")
    _write_frame(study.runs, folder / "runs.arrow")
    np.savez(
        folder / _ARRAYS,
        addresses=_store_of(parts.analytes).addresses,
        is_measured=study.is_measured,
        repeated_locators=study.repeated_locators,
        **_flattened(overlay.calibration),
    )


def save_list(results: Path, precursors: pd.DataFrame) -> None:
    _write_frame(precursors, results / FOLDER / "list.arrow")


def _save_part(folder: Path, stored: Stored[Findings], part: Part) -> None:
    store = _store_of(part.analytes)
    number, findings = int(store.addresses["part"][0]), stored.of(part)
    own, source = checkpoints_of(folder, number).folder, store.file_of(number)
    own.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, own / source.name)  # takes no time and no room
    except OSError:
        shutil.copyfile(source, own / source.name)
    for table in (TRANSITIONS, MEASUREMENTS):
        _write_frame(table.of(part), own / f"{table.name}.arrow")
    tables = {name: rows for name in _TABLES if (rows := getattr(findings, name)) is not None}
    plain = [[*findings.skipped.items()], findings.has_suitability, findings.has_q_values]
    np.savez(own / _FINDINGS, plain=np.array(json.dumps(plain, default=np.generic.item)), **tables)


def _store_of(analytes: Sequence[Traces]) -> Store:
    assert isinstance(analytes, Store)
    return analytes


class SavedPart(NamedTuple):
    findings: Findings
    transitions: pd.DataFrame


@dataclass(frozen=True)
class Archive:
    folder: Path
    head: Record

    @classmethod
    def open(cls, results: Path) -> Self:
        path = results / FOLDER / _HEAD
        with _reading(path):
            head = json.loads(path.read_text("ascii"))
            if (version := head["format_version"]) != FORMAT_VERSION:
                cause = f"is in format {version!r}, and this SkyDIA reads format {FORMAT_VERSION}"
                raise InputError(path, cause, "Upgrade SkyDIA")
        return cls(path.parent, head)

    @staticmethod
    def stamp_of(results: Path) -> tuple[int, int] | None:
        """It changes with each analysis. None if the folder has no archive."""
        try:
            status = (results / FOLDER / _HEAD).stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_size

    @cached_property
    def runs(self) -> pd.DataFrame:
        return _read_frame(self.folder / "runs.arrow")

    @cached_property
    def precursors(self) -> pd.DataFrame:
        """The targets, most doubtful first."""
        return _read_frame(self.folder / "list.arrow")

    @cached_property
    def overlay(self) -> Overlay:
        with _reading(self.folder / _HEAD):
            cutoff = self.head["cutoff"] and Cutoff(**self.head["cutoff"])
            settings = CurationSettings(**self.head["curation"])
            return Overlay(_calibration(self._arrays), settings, cutoff)

    @cached_property
    def first_analytes(self) -> Ints:
        return np.array(self.head["first_analytes"])

    def part_of(self, analyte: int) -> int:
        return int(self.first_analytes.searchsorted(analyte, "right")) - 1

    def traces(self, analyte: int) -> Traces:
        with _reading(self._store.file_of(self.part_of(analyte))):
            return self._store[analyte]

    def part(self, number: int) -> SavedPart:
        return SavedPart(_findings(self.folder, number), _frame(self.folder, number, TRANSITIONS))

    def study(self, scratch: Path, workers: Workers) -> tuple[Study, Stored[Findings]]:
        """As if the analysis had just come this far. Its steps keep their results in `scratch`."""
        tables = [_frame(self.folder, n, TRANSITIONS) for n in range(len(self.first_analytes))]
        for table, first in zip(tables, self.first_analytes.tolist(), strict=True):
            table["analyte"] += first
        transitions = pd.concat(tables, ignore_index=True)
        edges = np.append(self.first_analytes, len(self._store))
        identities = identities_of(transitions)
        parts = partition_of(self._store, identities, len(self.runs), edges, workers, scratch)
        study = Study(
            folder=scratch,
            reports=[_report(*one) for one in self.head["reports"]],
            runs=self.runs,
            transitions=transitions,
            partition=parts,
            is_measured=self._arrays["is_measured"],
            repeated_locators=self._arrays["repeated_locators"],
            boundary_files=[],
            **{name: self.head[key] for name, key in _FLAGS.items()},
        )
        return study, parts.compute("Opening", _open_part, range(len(parts.parts)))

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        with _reading(self.folder / _ARRAYS), np.load(self.folder / _ARRAYS) as arrays:
            return dict(arrays)

    @cached_property
    def _store(self) -> Store:
        return Store(self.folder, self._arrays["addresses"], is_checked=True)


def _open_part(part: Part, number: int) -> Findings:
    store = _store_of(part.analytes)
    with _reading(store.file_of(number)):
        if not is_whole(store.file_of(number)):
            raise ValueError("its checksum is wrong")
    for table in (TRANSITIONS, MEASUREMENTS):
        part.checkpoints[table.name] = _frame(store.folder, number, table)
    return _findings(store.folder, number)


def _findings(folder: Path, part: int) -> Findings:
    path = checkpoints_of(folder, part).folder / _FINDINGS
    with _reading(path), np.load(path) as file:
        skipped, has_suitability, has_q_values = json.loads(file["plain"].item())
        own = {name: _typed(file[name], kind) for name, kind in _TABLES.items() if name in file}
        return Findings(
            own["peaks"],
            own["transitions"],
            dict(skipped),
            has_suitability,
            own.get("confidence"),
            has_q_values,
        )


def _typed(rows: Records, kind: np.dtype[np.void]) -> Records:
    """By the names of the fields, of which a later release may have more."""
    if rows.dtype == kind:
        return rows.view(kind)
    return table_of(kind, len(rows), **{name: rows[name] for name in rows.dtype.names or ()})


def _report(path: str, name: str, columns: list[str]) -> ReportFile:
    """Another system may not know the path for one, and the tables need its name."""
    return ReportFile(Path(path if Path(path).name == name else name), columns=frozenset(columns))


def _flattened(calibration: Calibration) -> dict[str, Any]:
    maps = {"alignment": calibration.alignment, "prediction": calibration.prediction}
    return {
        **{
            f"{kind}_{n}": getattr(own, n) for kind, own in maps.items() for n in own.__match_args__
        },
        **{f"mass_{name}": value for name, value in calibration.mass._asdict().items()},
        "fwhm_min": calibration.fwhm_min,
        "mass_curves": calibration.mass_curves,
    }


def _calibration(arrays: dict[str, Any]) -> Calibration:
    alignment, prediction = (
        Alignment(*(arrays[f"{kind}_{name}"] for name in Alignment.__match_args__))
        for kind in ("alignment", "prediction")
    )
    limits = float(arrays["mass_tolerance_ppm"]), float(arrays["mass_cutoff_ppm"])
    mass = MassLimits(arrays["mass_offset_ppm"], *limits)
    return Calibration(
        alignment, prediction, float(arrays["fwhm_min"]), mass, arrays["mass_curves"]
    )


def _frame(folder: Path, part: int, table: Stored[pd.DataFrame]) -> pd.DataFrame:
    return _read_frame(checkpoints_of(folder, part).folder / f"{table.name}.arrow")


def _write_frame(frame: pd.DataFrame, path: Path) -> None:
    table = pa.Table.from_pandas(frame, nthreads=1)
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with path.open("wb") as file, pa.ipc.new_file(file, table.schema, options=options) as writer:
        writer.write_table(table)


def _read_frame(path: Path) -> pd.DataFrame:
    """Whole, since Windows cannot replace a file that is mapped."""
    with _reading(path):
        table = pa.ipc.open_file(path.read_bytes()).read_all()
        table.validate(full=True)
        return table.to_pandas(use_threads=False)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(path, "is missing", _AGAIN) from None
    except _FAULTS as error:
        raise InputError(path, f"is damaged or cannot be read ({error})", _AGAIN) from None
