"""The three ways to a document: over either pipe of the Skyline that has it open, or saved."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import numpy as np
import pyarrow as pa

from dia_plugins.data.arrays import Floats
from skyline_tool.errors import InputError
from skyline_tool.exports.batch import Batch, quoted
from skyline_tool.ledger import Ledger
from skyline_tool.skyline.console import run_skyline_cmd, understand
from skyline_tool.skyline.pipe import JsonPipe, LegacyPipe
from skyline_tool.skyline.reports import Report, definitions_of
from skyline_tool.skyline.text_rows import numbers

Call = Sequence[str]  # arguments, unquoted

PART_ROWS = 50_000  # over the legacy pipe, where a table travels as one string
_COPY_ENDINGS = re.compile(r"(_(curated|restored)\d*)+$")
_RUNNER_LINES = 3  # of its output to show when none is marked as an error
_OLDEST_VERSION = 23, 1  # whose legacy pipe takes boundaries
_PRECURSORS = Report("SkyDIA_Precursors", "Precursor", {"mz": "Mz", "charge": "Charge"})
_REPLICATES = Report("SkyDIA_Replicates", "Replicate", {"name": "Name", "type": "SampleType"})
_TRANSITIONS_PER_PRECURSOR = 10  # only to size the parts


@dataclass
class _Document:
    path: Path | None
    scratch: Path
    ledger: Ledger

    def export(self, *reports: Report) -> list[Path]:
        files = [self.scratch / f"{report.name}.csv" for report in reports]
        for file in files:
            file.unlink(missing_ok=True)  # an earlier export must not pass for this one
        self._export(dict(zip(files, reports, strict=True)))
        return files

    def table(self, report: Report) -> pa.Table:
        return report.read(*self.export(report))

    def mz_edges(self, count: int) -> list[float]:
        """Between two precursors' m/z, about `count` precursors apart."""
        mz = self._precursor_mz
        cuts = np.unique(np.searchsorted(mz, mz[count::count]))
        return [float(mz[cut - 1] + mz[cut]) / 2 for cut in cuts if cut]

    @cached_property
    def _precursor_mz(self) -> Floats:
        mz = numbers(self.table(_PRECURSORS), ["mz"])
        return np.sort(mz[~np.isnan(mz)])

    def _export(self, reports: dict[Path, Report]) -> None:
        raise NotImplementedError

    def _adding(self, reports: Iterable[Report]) -> Call:
        (path := self.scratch / "SkyDIA_Check.skyr").write_text(definitions_of(reports), "utf-8")
        return [f"--report-add={path}", "--report-conflict-resolution=overwrite"]

    def _errors(self, text: str, calls: Iterable[Call]) -> str:
        """Warnings become notes, but for those that defining our own annotations must draw."""
        words = (word.partition("=") for call in calls for word in call)
        defined = [name for option, _, name in words if option == "--annotation-name"]
        said = understand(text)
        warnings = [one for one in said.warnings if not any(name in one for name in defined)]
        for warning in warnings:
            self.ledger.note(f"Skyline warned: {warning}")
        return (
            ". It also warned: ".join([said.errors, *warnings]).rstrip(".") if said.errors else ""
        )


@dataclass
class JsonDocument(_Document):
    pipe: JsonPipe
    can_define: ClassVar[bool] = True

    def change(self, batch: Batch, folder: Path) -> None:
        for done, call in enumerate(batch.calls(folder.joinpath)):
            self._run(call, _after_steps(done))

    def add_library(self, library: Path) -> None:
        self._run(_adding_library(library), _after_steps(0))

    def _export(self, reports: dict[Path, Report]) -> None:
        self._run(self._adding(reports.values()), "Nothing more was done")
        for file, report in reports.items():
            self.pipe.call("ExportReport", report.name, str(file), "invariant")

    def _run(self, call: Call, remedy: str) -> None:
        """The pipe drops the exit code, so only the text tells of a failure."""
        if errors := self._errors(self.pipe.call("RunCommand", call) or "", [call]):
            raise InputError(self.path or "Skyline", f"Skyline said: {errors}", remedy, call[0])


@dataclass
class LegacyDocument(_Document):
    pipe: LegacyPipe
    can_define: ClassVar[bool] = False

    def version(self) -> tuple[int, int]:
        """Zeros for a build that has none."""
        found = self.pipe.call("GetVersion")
        return (found.get("Major", 0), found.get("Minor", 0)) if isinstance(found, dict) else (0, 0)

    def check_version(self) -> None:
        if (0, 0) < (version := self.version()) < _OLDEST_VERSION:
            cause = "is version {}.{}, and takes peak boundaries from a tool only since {}.{}"
            remedy = 'Nothing was changed. Update it, or choose "Apply results to a saved copy"'
            raise InputError("Skyline", cause.format(*version, *_OLDEST_VERSION), remedy)

    def change(self, batch: Batch, folder: Path) -> None:
        parts = ((name, text) for name in batch.files for text in _parts(folder / name))
        for done, (name, text) in enumerate(parts):
            method = "ImportPeakBoundaries" if name in batch.boundary_files else "ImportProperties"
            try:
                self.pipe.call(method, text)
            except InputError as error:
                raise InputError(error.file, error.cause, _after_steps(done), name) from None

    def add_library(self, library: Path) -> None:
        self.pipe.call("AddSpectralLibrary", library.stem, str(library))

    def _export(self, reports: dict[Path, Report]) -> None:
        for path, report in reports.items():
            with path.open("w", encoding="utf-8", newline="") as file:
                for number, part in enumerate(self._slices(report)):
                    text = str(self.pipe.call("GetReportFromDefinition", definitions_of([part])))
                    file.write(text.partition("\n")[2] if number else text)

    def _slices(self, report: Report) -> list[Report]:
        """By precursor m/z, the one number by which every version can filter these rows."""
        if report in (_PRECURSORS, _REPLICATES):
            return [report]
        rows = self._replicate_count if report.has_results else 1
        rows *= _TRANSITIONS_PER_PRECURSOR if report.entity == "Transition" else 1
        edges = self.mz_edges(max(PART_ROWS // rows, 1))
        edges = [mz for mz in edges if mz < (report.below_mz or np.inf)]
        ranges = itertools.pairwise([None, *edges, report.below_mz])
        return [replace(report, from_mz=low, below_mz=high) for low, high in ranges]

    @cached_property
    def _replicate_count(self) -> int:
        return max(len(self.table(_REPLICATES)), 1)


@dataclass
class SavedDocument(_Document):
    """A change is saved as `copy`, which is the document from then on."""

    path: Path
    program: Path
    copy: Path
    can_define: bool = True

    def change(self, batch: Batch, folder: Path) -> None:
        self.save(*batch.calls(folder.joinpath))

    def add_library(self, library: Path) -> None:
        self.save(_adding_library(library))

    def save(self, *calls: Call) -> None:
        self._run([*calls, ["--save" if self.path == self.copy else f"--out={self.copy}"]])
        if not self.copy.is_file():
            raise InputError(self.copy, "SkylineCmd did not save it", "Check your access")
        self.path = self.copy

    def _export(self, reports: dict[Path, Report]) -> None:
        exports = (
            [f"--report-name={report.name}", f"--report-file={file}", "--report-invariant"]
            for file, report in reports.items()
        )
        self._run([self._adding(reports.values()), *exports])

    def _run(self, calls: Sequence[Call]) -> None:
        batch = self.scratch / "commands.txt"
        lines = (" ".join(map(_quote, call)) for call in ([f"--in={self.path}"], *calls))
        batch.write_text("\n".join(lines) + "\n", encoding="utf-8")
        code, text = run_skyline_cmd(self.program, f"--batch-commands={batch}")
        # SkylineRunner drops the exit code.
        if (errors := self._errors(text, calls)) or code:
            said = errors or " ".join(text.splitlines()[-_RUNNER_LINES:]).rstrip(".")
            cause = f"SkylineCmd ended with code {code} and said: {said}"
            raise InputError(self.path, cause, "This document is unchanged")


Document = JsonDocument | LegacyDocument | SavedDocument


def open_document(
    pipe: JsonPipe | LegacyPipe, path: Path | None, scratch: Path, ledger: Ledger
) -> JsonDocument | LegacyDocument:
    if isinstance(pipe, JsonPipe):
        return JsonDocument(path, scratch, ledger, pipe)
    return LegacyDocument(path, scratch, ledger, pipe)


def free_name(path: Path, ending: str) -> Path:
    """study_curated.sky, or else study_curated2.sky, and so on."""
    return next(name for name in numbered_names(path, ending) if not name.exists())


def numbered_names(path: Path, ending: str) -> Iterator[Path]:
    numbers = itertools.chain([""], itertools.count(2))
    return (path.with_stem(f"{path.stem}_{ending}{number}") for number in numbers)


def original_stem(name: str) -> str:
    """The document's name without what our copies add to it."""
    return _COPY_ENDINGS.sub("", Path(name).stem)


def _parts(path: Path) -> Iterator[str]:
    """Each has the header, and none ends inside a quoted cell."""
    with path.open(encoding="utf-8", newline="") as file:
        header = file.readline()
        while text := "".join(itertools.islice(file, PART_ROWS)):
            while text.count('"') % 2 and (line := file.readline()):
                text += line
            yield header + text


def _after_steps(done: int) -> str:
    steps = f"The {done} steps before it were made; Undo results takes them back"
    return steps if done else "The document is unchanged"


def _adding_library(library: Path) -> Call:
    return [f"--add-library-path={library}", f"--add-library-name={library.stem}"]


def _quote(argument: str) -> str:
    name, _, value = argument.partition("=")
    return argument if re.fullmatch(r"\w*", value) else f"{name}={quoted(Path(value))}"
