"""What every command has: its inputs, its result folder, and its account to the user."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from skyline_tool.errors import InputError
from skyline_tool.execution.progress import Progress
from skyline_tool.exports.annotations import saved_definitions
from skyline_tool.exports.batch import quoted
from skyline_tool.exports.folder import ResultFolder, result_folder
from skyline_tool.exports.imports import ImportFiles
from skyline_tool.exports.peak_changes import ImportPlan
from skyline_tool.formats.paths import AnyPath, report_stem
from skyline_tool.formats.settings import Settings, load_settings
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.boundary_file import is_boundary_file
from skyline_tool.formats.skyline.columns import EXPORT_ADVICE
from skyline_tool.ledger import Ledger, Record
from skyline_tool.review.normalization import normalization_section
from skyline_tool.review.page import write_page
from skyline_tool.review.parts import Section
from skyline_tool.version import __version__

_REMOVED = "target_peaks_removed_by_filter"
_COMPILING = "Compiling the inner loops for this computer, which takes a while and happens once."


class Input(NamedTuple):
    """A file that has been read, other than a report."""

    path: Path
    sha256: str


class Options(NamedTuple):
    """What every analysis takes; see docs/settings.md."""

    settings: AnyPath | None = None
    seed: int | None = None
    document: AnyPath | None = None
    workers: int | None = 1
    scheduler: str | None = None
    progress: bool = False


@dataclass
class Job:
    command: str
    paths: list[Path]
    folder: ResultFolder
    settings_file: Path | None
    seed: int | None
    document: Path | None
    workers: int | None
    scheduler: str | None
    progress: Progress
    ledger: Ledger = field(default_factory=Ledger)
    record: Record = field(default_factory=lambda: {"settings": {}, "counts": {}})
    review: list[Section | None] = field(default_factory=list)  # for report.html

    def settings(self, table: str, kind: type[Settings], **overrides: Any) -> Settings:
        """One tool's settings, which also go into the record."""
        chosen = load_settings(self.settings_file, table, kind, overrides | {"seed": self.seed})
        self.record["settings"][table] = chosen.model_dump()
        return chosen

    def announcing_compilation(self) -> AbstractContextManager[None]:
        from dia_plugins.compiled import on_compile  # Numba, which not every command needs

        return on_compile(lambda: self.progress.say(_COMPILING))

    def check_device(self, device: str) -> None:
        if device != "cpu":
            import torch

            if not torch.cuda.is_available():
                remedy = 'Install a CUDA build of PyTorch, or set device = "cpu"'
                source = self.settings_file or "Options"
                raise InputError(source, "no GPU is usable", remedy, "device")

    def write_imports(
        self,
        reports: Sequence[ReportFile],
        plan: ImportPlan,
        peaks: pd.DataFrame,
        transitions: pd.DataFrame | None,
    ) -> None:
        for number, files in enumerate(self.import_files(reports, plan)):
            if transitions is not None:
                files.add_transitions(transitions[transitions.report == number])
            files.add_peaks(peaks[peaks.report == number])
            files.write_batches()
            counts = self.record["counts"]
            counts[_REMOVED] = counts.get(_REMOVED, 0) + files.removed_by_filter

    def import_files(
        self, reports: Sequence[ReportFile], plan: ImportPlan
    ) -> Iterator[ImportFiles]:
        """Each report has its own files: Skyline aborts on a locator from another document."""
        for number, report in enumerate(reports):
            stem = report_stem(report.path)
            place = Path("skyline", f"{number + 1}_{stem}" if len(reports) > 1 else "")
            source = (self.document or report.path.with_name(f"{stem}.sky")).resolve()
            is_known = bool(self.document) or source == report.path.resolve()
            is_zip = report.path.suffix.lower() == ".zip"
            if is_zip and not is_known:
                self.ledger.note(f"The batch files open {source}, so unpack the archive there.")
            elif not is_known:
                self.ledger.note(
                    f"The batch files open {source}. If the document is elsewhere, or has had "
                    "results applied, give it with --document."
                )
            saved = saved_definitions(source) or (
                saved_definitions(report.path) if is_zip else None
            )
            folders = self.folder.staged / place, self.folder.path / place
            defined = saved.counts if saved else ()
            yield ImportFiles(
                *folders, source, report.columns, plan, self.ledger, is_known, defined
            )

    def publish(self, inputs: Sequence[ReportFile | Input]) -> Record:
        head = {
            "skydia_version": __version__,
            "command": self.command,
            "inputs": list(map(_described, inputs)),
        }
        account = {"skipped": dict(sorted(self.ledger.skipped.items())), "notes": self.ledger.notes}
        record = head | self.record | account
        if "normalization" in record:
            self.review.append(normalization_section(self.folder.staged, record))
        write_page(record, list(filter(None, self.review)), self.folder.staged / "report.html")
        return self.folder.publish(record)


@contextmanager
def start_job(
    command: str, reports: AnyPath | Sequence[AnyPath], out: AnyPath, options: Options
) -> Iterator[Job]:
    paths = [Path(p) for p in ([reports] if isinstance(reports, str | os.PathLike) else reports)]
    settings, document = (Path(p) if p else None for p in (options.settings, options.document))
    destination = Path(out).resolve()
    _check_arguments(paths, destination, document, options.workers)
    with result_folder(destination, paths) as folder:
        cores = options.workers, options.scheduler
        progress = Progress(options.progress)
        yield Job(command, paths, folder, settings, options.seed, document, *cores, progress)


def _described(one: ReportFile | Input) -> Record:
    path = {"path": str(one.path.resolve())}
    if isinstance(one, Input):
        return path | {"sha256": one.sha256}
    return {**path, "sha256": one.digest.hexdigest(), "built_locators": one.built_locators}


def _several_reports(paths: list[Path]) -> bool:
    return len(paths) > 1 and sum(not is_boundary_file(path) for path in paths) > 1


def _check_arguments(
    paths: list[Path], out: Path, document: Path | None, workers: int | None
) -> None:
    if not paths:
        raise InputError("Options", "no report was given", EXPORT_ADVICE)
    if workers is not None and workers < 1:
        raise InputError("Options", f"{workers} is too few", "Give 1 or more", "workers")
    for number, path in enumerate(paths):
        if not path.exists():  # some vendors' runs are folders
            raise InputError(path, "there is no such file", "Check the path")
        if any(map(path.samefile, paths[:number])):
            raise InputError(path, "is given twice", "Give each report once")
    if document and (document.suffix.lower() != ".sky" or _several_reports(paths)):
        cause = "is not a .sky file, or is given with several reports"
        raise InputError(document, cause, "Name the document that the one report is from")
    for path in (out, document or paths[0]):
        quoted(path)
