"""The folder `review` of a result: the study as the analysis left it, before any decision.

It has all that the review page shows, and all that the tables are made from. It is a stored format,
so its files hold tables and arrays by name, and no type of ours.
"""

import json
import os
import shutil
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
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
from skyline_tool.store import archive_1
from skyline_tool.store.arrow_files import is_whole, read, save
from skyline_tool.store.assembling import MEASUREMENTS, TRANSITIONS
from skyline_tool.store.chromatograms import Store, checkpoints_of
from skyline_tool.store.study import Study, partition_of
from skyline_tool.store.workers import Workers

FOLDER = "review"
FORMAT_VERSION = 2
_HEAD, _ARRAYS, _RUNS, _LIST, _FINDINGS = "study.json", "study", "runs", "list", "findings"
_COMPRESSION = "lz4"
_AGAIN = "Run the analysis again into this folder, which keeps your decisions"
# Each field of the Study that the head holds, and its key there
_FLAGS = {
    "has_peaks": "has_peaks",
    "has_mass_errors": "has_mass_errors",
    "from_raw_runs": "is_searched",
}
_TABLES = {"peaks": PEAK, "transitions": TRANSITION, "confidence": CONFIDENCE}
_FOUND = *_TABLES, "skipped", "has_suitability", "has_q_values"  # of the fields of Findings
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
    save(study.runs, folder / _RUNS)
    arrays = {
        "addresses": _store_of(parts.analytes).addresses,
        "is_measured": study.is_measured,
        "repeated_locators": study.repeated_locators,
    }
    save(arrays | _flattened(overlay.calibration), folder / _ARRAYS)


def save_list(results: Path, precursors: pd.DataFrame) -> None:
    save(precursors, results / FOLDER / _LIST, _COMPRESSION)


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
        save(table.of(part), own / table.name, _COMPRESSION)
    save({name: getattr(findings, name) for name in _FOUND}, own / _FINDINGS)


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
            if (version := head["format_version"]) not in (1, FORMAT_VERSION):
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
        return self._read(self.folder / _RUNS)

    @cached_property
    def precursors(self) -> pd.DataFrame:
        """The targets, most doubtful first."""
        return self._read(self.folder / _LIST)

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
        return SavedPart(self._findings(number), self._of_part(number, TRANSITIONS.name))

    def study(self, scratch: Path, workers: Workers) -> tuple[Study, Stored[Findings]]:
        """As if the analysis had just come this far. Its steps keep their results in `scratch`."""
        tables = [self._of_part(n, TRANSITIONS.name) for n in range(len(self.first_analytes))]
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
        return study, parts.compute("Opening", replace(self)._open_part, range(len(parts.parts)))

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        return self._read(self.folder / _ARRAYS)

    @cached_property
    def _store(self) -> Store:
        kind = archive_1.Store1 if self.head["format_version"] == 1 else Store
        return kind(self.folder, self._arrays["addresses"], is_checked=True)

    def _open_part(self, part: Part, number: int) -> Findings:
        with _reading(file := _store_of(part.analytes).file_of(number)):
            _check(file)
        for table in (TRANSITIONS, MEASUREMENTS):
            part.checkpoints[table.name] = self._of_part(number, table.name)
        return self._findings(number)

    def _findings(self, part: int) -> Findings:
        found = self._of_part(part, _FINDINGS)
        with _reading(checkpoints_of(self.folder, part).folder):
            tables = (name for name in _TABLES if found.get(name) is not None)
            return Findings(**found | {name: _typed(found[name], _TABLES[name]) for name in tables})

    def _of_part(self, part: int, name: str) -> Any:
        return self._read(checkpoints_of(self.folder, part).folder / name)

    def _read(self, path: Path) -> Any:
        if self.head["format_version"] == 1:
            with _reading(file := archive_1.file_of(path)):
                return archive_1.content_of(file)
        with _reading(path):
            _check(path)
            return read(path, is_checked=True)


def _check(path: Path) -> None:
    if not is_whole(path):
        raise ValueError("its checksum is wrong")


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
    }


def _calibration(arrays: dict[str, Any]) -> Calibration:
    alignment, prediction = (
        Alignment(*(arrays[f"{kind}_{name}"] for name in Alignment.__match_args__))
        for kind in ("alignment", "prediction")
    )
    limits = float(arrays["mass_tolerance_ppm"]), float(arrays["mass_cutoff_ppm"])
    mass = MassLimits(arrays["mass_offset_ppm"], *limits)
    no_curves = np.zeros((len(mass.offset_ppm), 0))  # only scoring needs them
    return Calibration(alignment, prediction, float(arrays["fwhm_min"]), mass, no_curves)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(path, "is missing", _AGAIN) from None
    except _FAULTS as error:
        raise InputError(path, f"is damaged or cannot be read ({error})", _AGAIN) from None
