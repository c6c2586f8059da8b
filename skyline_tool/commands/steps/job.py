"""What every command has: its inputs, its result folder, and its account to the user."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from dia_plugins.data.arrays import Ints
from dia_plugins.data.columns import TABLES
from dia_plugins.data.mapping import Item
from skyline_tool.errors import InputError
from skyline_tool.exports.annotations import saved_definitions
from skyline_tool.exports.batch import quoted
from skyline_tool.exports.boundaries import BoundaryLayout
from skyline_tool.exports.destination import Destination, ImportPlan
from skyline_tool.exports.folder import ResultFolder, lost_by, main_files, result_folder
from skyline_tool.exports.schemas import conformed
from skyline_tool.exports.shards import ResultFile, SavedShards, Shards, result_files
from skyline_tool.exports.wide import with_names
from skyline_tool.formats.decisions import Journal
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.paths import AnyPath, report_stem
from skyline_tool.formats.settings import Settings, load_settings
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.boundary_file import is_boundary_file
from skyline_tool.formats.skyline.columns import EXPORT_ADVICE
from skyline_tool.formats.skyline.document.files import saved_settings
from skyline_tool.formats.skyline.document.modifications import internal_standard
from skyline_tool.ledger import Ledger, Record, add_counts, first_few
from skyline_tool.progress import COMPILING, Progress
from skyline_tool.store.checkpoints import identity_of, key_of, resumable
from skyline_tool.store.workers import Workers, available_cores, start_workers
from skyline_tool.version import __version__
from skyline_tool.web.report.normalization import normalization_section
from skyline_tool.web.report.page import write_page
from skyline_tool.web.report.parts import Section

_SHARDS_FOR_WORKERS = 2  # a study in one part has one for its peaks, and one for its proteins
_REPLACING = "The tables, import files and report of `skydia {}` in the result folder {} replaced."


class Input(NamedTuple):
    """A file that has been read, other than a report."""

    path: Path
    sha256: str


class Options(NamedTuple):
    """What every analysis takes; see docs/reference/commands.md."""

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
    cores: int | None
    scheduler: str | None
    workers: Workers  # this process alone, unless `working`
    ledger: Ledger = field(default_factory=Ledger)
    record: Record = field(default_factory=lambda: {"settings": {}, "counts": {}})
    sections: list[Section | None] = field(default_factory=list)  # for report.html
    depends_on: list[Path] = field(default_factory=list)  # files other than `paths`
    earlier_settings: object = None  # of a step that makes one of its inputs anew in each try
    reports: list[ReportFile] = field(default_factory=list)  # once they are read
    runs_read: list[Input] = field(default_factory=list)  # by a search, in the study's order
    decisions: Journal | None = None  # of a command that has chromatograms
    carried_over: list[str] = field(default_factory=list)  # earlier outputs that still hold
    _shards: list[SavedShards] = field(default_factory=list)

    @property
    def progress(self) -> Progress:
        return self.workers.progress

    def settings(
        self, table: str, kind: type[Settings], defaults: Record | None = None, /, **overrides: Any
    ) -> Settings:
        """One tool's settings, which also go into the record."""
        overrides["seed"] = self.seed
        chosen = load_settings(self.settings_file, table, kind, overrides, defaults)
        self.record["settings"][table] = chosen.model_dump()
        return chosen

    def announcing_compilation(self) -> AbstractContextManager[None]:
        from dia_plugins.data.compiled import on_compile  # Numba, which not every command needs

        return on_compile(lambda: self.progress.say(COMPILING))

    def check_device(self, device: str) -> None:
        if device != "cpu":
            import torch

            if not torch.cuda.is_available():
                remedy = 'Install a CUDA build of PyTorch, or set device = "cpu"'
                source = self.settings_file or "Options"
                raise InputError(source, "no GPU is usable", remedy, "device")

    @contextmanager
    def working(self) -> Iterator[None]:
        """Meanwhile `workers` are those that the user asked for."""
        alone = self.workers
        with start_workers(
            self.cores or available_cores(), self.scheduler, self.progress
        ) as workers:
            self.workers = workers
            yield
        self.workers = alone

    @contextmanager
    def resuming(self) -> Iterator[Path]:
        """A folder for finished work, which stays if the job is interrupted.

        It depends on the inputs, on the settings that have been loaded, and on the analyst's
        decisions, which are read now.
        """
        self.decisions = Journal.read(self.folder.path)
        files = [*self.paths, *self.depends_on, *map(self._document_of, self.paths)]
        inputs = [identity_of(path) for path in files if path.exists()]
        settings = self.record["settings"], self.earlier_settings
        decided = self.decisions and self.decisions.sha256
        key = key_of([self.command, *settings, str(self.document), inputs, decided])
        with resumable(self.folder.unfinished, key) as folder:
            if any(folder.iterdir()):
                self.progress.say("Going on from the parts that an earlier try has finished.")
            yield folder

    def named(self, runs: pd.DataFrame) -> pd.DataFrame:
        """With the names that they have in the result tables."""
        return with_names(runs, [report.path.name for report in self.reports])

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        """A small table, which is made whole."""
        write_table(conformed(table, TABLES[name]), self.folder.staged / f"tables/{name}.csv")

    def add(self, shards: SavedShards) -> None:
        """The next part of the result files, with its notes and counts."""
        self._shards.append(shards)
        self.ledger.add(shards.ledger)
        add_counts(self.record["counts"], shards.counts)

    def add_each(self, make: Callable[[Item], Shards], items: Iterable[Item]) -> None:
        """As `add`, with the shards made and saved by the workers."""
        numbered = enumerate(items, len(self._shards))
        for saved in self.workers.map(partial(_save, make, self.folder.scratch), numbered):
            self.add(saved)

    def join_files(self, destinations: list[Destination]) -> None:
        """Join all that was added, and write the batches that import it."""
        files = result_files(self._shards, self.folder.staged)
        workers = self.workers if len(self._shards) > _SHARDS_FOR_WORKERS else self.workers.alone()
        list(workers.one_by_one(ResultFile.join, files, "Saving"))
        for destination in destinations:
            destination.write_batches(self.folder.staged, self.folder.path)

    def destinations(
        self, precursors: pd.DataFrame, runs: pd.DataFrame, plan: ImportPlan, repeated: Ints
    ) -> list[Destination]:
        """One for each report. `repeated` are the hashes of locators that are not unique."""
        found = []
        for number, report in enumerate(self.reports):
            own_runs, source = runs[runs.report == number], self._document_of(report.path)
            is_known = bool(self.document) or source == report.path.resolve()
            is_zip = report.path.suffix.lower() == ".zip"
            if is_zip and not is_known:
                self.ledger.note(f"The batch files open {source}, so unpack the archive there.")
            elif not is_known:
                self.ledger.note(
                    f"The batch files open {source}. If the document is elsewhere, or has had "
                    "results applied, give it with --document."
                )
            saved = saved_definitions(source) or (is_zip and saved_definitions(report.path))
            place = f"/{number + 1}_{report_stem(report.path)}" if self.reports[1:] else ""
            destination = Destination(
                report=number,
                folder=f"skyline{place}",
                document=source,
                document_is_known=is_known,
                defined=frozenset(saved.counts if saved else ()),
                columns=report.columns,
                runs=sorted(set(zip(own_runs.ReplicateName, own_runs.FileName, strict=True))),
                layout=BoundaryLayout.of(own_runs, precursors[precursors.report == number]),
                repeated_locators=repeated,
                plan=plan,
            )
            found.append(destination)
        return found

    def note_internal_standard(self) -> None:
        """Put the label that the document names as such into the record. No report has it."""
        path = self.reports[0].path
        settings = saved_settings(self._document_of(path))
        if settings is None and path.suffix.lower() == ".zip":
            settings = saved_settings(path)
        if settings is not None and (label := internal_standard(settings)):
            self.record["internal_standard"] = label

    def _document_of(self, report: Path) -> Path:
        return (self.document or report.with_name(f"{report_stem(report)}.sky")).resolve()

    def _keep_undo_files(self) -> None:
        """The document may show what another command wrote here, so that must stay undoable."""
        earlier = self.folder.earlier_command()
        if earlier not in (None, self.command):
            kept = ", ".join(map(str, self.folder.keep_undo_files()))
            self.ledger.warn(
                _REPLACING.format(earlier, "were")
                + f" Its undo files are kept in {kept}." * bool(kept)
            )

    def describe(self, inputs: Sequence[ReportFile | Input]) -> None:
        """Put the files that have been read into the record."""
        self.record["inputs"] = list(map(_described, inputs))

    def publish(self, inputs: Sequence[ReportFile | Input] | None = None) -> Record:
        if inputs is not None:
            self.describe(inputs)
        self._keep_undo_files()
        if "normalization" in self.record:
            self.sections.append(normalization_section(self.folder.staged, self.record))
        sections = list(filter(None, self.sections))
        for concern in (text for section in sections for text in section.concerns):
            self.ledger.note(concern)
        head = {"skydia_version": __version__, "command": self.command, "inputs": []}
        account = self.ledger.as_record() | {"skipped": dict(sorted(self.ledger.skipped.items()))}
        record = head | self.record | account
        write_page(record, sections, self.folder.staged / "report.html")
        return self.folder.publish(record, self.carried_over)


@contextmanager
def start_job(
    command: str,
    reports: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    options: Options,
    *further: AnyPath | None,
) -> Iterator[Job]:
    """`further` inputs are a library, a FASTA file or a model."""
    others = [Path(path) for path in further if path]
    paths = [Path(p) for p in ([reports] if isinstance(reports, str | os.PathLike) else reports)]
    settings, document = (Path(p) if p else None for p in (options.settings, options.document))
    destination = Path(out).resolve()
    _check_arguments(paths, destination, document, options.workers)
    if document and command != "search" and _several_reports(paths):
        cause = "is given with several reports"
        raise InputError(document, cause, "Name the document that the one report is from")
    inputs = [path for path in (*paths, *others, settings, document) if path and path.exists()]
    with result_folder(destination, inputs) as folder:
        progress = Progress(options.progress)
        folder.check(main_files(command))
        folder.check_writable(_least_bytes(command, paths))
        if (earlier := folder.earlier_command()) not in (None, command):
            if lost := lost_by(command, destination):
                cause = f"has results of `skydia {earlier}`, whose {first_few(lost)} would be lost"
                raise InputError(destination, cause, "Choose another folder with --out")
            progress.say(_REPLACING.format(earlier, "will be") + " Ctrl-C now keeps them.")
        yield Job(
            command=command,
            paths=paths,
            folder=folder,
            settings_file=settings,
            seed=options.seed,
            document=document,
            cores=options.workers,
            scheduler=options.scheduler,
            workers=Workers.in_this_process(progress),
            depends_on=others,
        )


def _least_bytes(command: str, paths: list[Path]) -> int:
    """Far less than the results need, so that no command is refused that would fit."""
    reports = paths if command in ("run", "curate", "score", "normalize") else []
    return 1_000_000 + sum(path.stat().st_size for path in reports) // 20


def _save(make: Callable[[Item], Shards], folder: Path, numbered: tuple[int, Item]) -> SavedShards:
    number, item = numbered
    return make(item).save(folder / f"shards{number}")


def _described(one: ReportFile | Input) -> Record:
    path = {"path": str(one.path.resolve())}
    built = {} if isinstance(one, Input) else {"built_locators": one.built_locators}
    return {**path, "sha256": one.sha256, **built}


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
    if document and document.suffix.lower() != ".sky":
        raise InputError(document, "is not a .sky file", "Name the document, unpacked and saved")
    for path in (out, document or paths[0]):
        quoted(path)
