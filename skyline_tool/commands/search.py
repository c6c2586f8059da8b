"""`skydia search`: find precursors in raw DIA runs, extract them, and go on as `run` does."""

from collections.abc import Sequence
from pathlib import Path

from dia_plugins.curation.settings import CurationSettings
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.search.settings import SearchSettings
from skyline_tool.commands.steps.conclusion import conclude
from skyline_tool.commands.steps.curation import curate_study, judge_study
from skyline_tool.commands.steps.design import check_design
from skyline_tool.commands.steps.job import Job, Options, start_job
from skyline_tool.commands.steps.normalize_input import check_names
from skyline_tool.commands.steps.scoring import ScoringRequest, score_study
from skyline_tool.commands.steps.search import ReadRuns, open_search, runs_of
from skyline_tool.commands.steps.search_targets import (
    DocumentSearchTargets,
    LibraryTargets,
    ProteomeTargets,
    SearchTargets,
)
from skyline_tool.errors import InputError
from skyline_tool.formats.libraries.reading import read_library
from skyline_tool.formats.paths import AnyPath
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.spectra.fasta import read_fasta, read_genes
from skyline_tool.ledger import Record
from skyline_tool.store.checkpoints import afresh_if_work_is_missing


@afresh_if_work_is_missing
def search(
    runs: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    library: AnyPath | None = None,
    fasta: AnyPath | None = None,
    document: AnyPath | None = None,
    settings: AnyPath | None = None,
    seed: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Search DIA runs for the precursors of a library, a FASTA file or a Skyline document.

    With both `fasta` and `library`, the library only trains the predictors.

    Args:
        runs: mzML, mzXML or vendor files with the same isolation windows.
        out: The result folder.
        library: A spectral library.
        fasta: The proteins to digest.
        document: A .sky file, whose targets are searched for.
        settings: A TOML file; see docs/reference/settings.md.
        seed: Of every random choice.
        workers: How many processes; None for as many as pay off.
        scheduler: The address of a Dask scheduler, in place of local workers.
        progress: Whether to print progress.

    Returns:
        The contents of run.json.
    """
    options = Options(settings, seed, document, workers, scheduler, progress)
    with start_job("search", runs, out, options, library, fasta) as job:
        return search_runs(job, Path(library) if library else None, Path(fasta) if fasta else None)


def search_runs(
    job: Job, library: Path | None, fasta: Path | None, stored: ReadRuns | None = None
) -> Record:
    """The search of a job that has been started."""
    searching, request, curation, normalization = search_settings(job, stored)
    wanted = _targets(job, library, fasta, normalization.annotations)
    runs = runs_of(job.paths, wanted)
    check_design(runs, normalization, [wanted.file])
    with open_search(job, wanted, runs, searching, stored) as study:
        check_names(study.transitions, normalization, wanted.file.path)
        analysis = score_study(job, curate_study(study, curation), request, overrule=True)
        return conclude(job, judge_study(analysis), quantify=True)


def search_settings(
    job: Job, stored: ReadRuns | None = None
) -> tuple[SearchSettings, ScoringRequest, CurationSettings, NormalizationSettings]:
    searching = job.settings("search", SearchSettings, demultiplex=stored and stored.demultiplex)
    request = ScoringRequest.of(job, None, None)
    # The search has placed the peaks, so one turn of transitions and boundaries will do.
    curation = job.settings("curation", CurationSettings, {} if job.document else {"max_rounds": 1})
    normalization = job.settings("normalization", NormalizationSettings)
    if not curation.picks_peaks:
        cause, remedy = "a search needs the step boundaries", "Add it, or leave the setting out"
        raise InputError(job.settings_file or "Options", cause, remedy, "steps")
    return searching, request, curation, normalization


def _targets(
    job: Job, library: Path | None, fasta: Path | None, annotations: dict[str, str]
) -> SearchTargets:
    given = [path for path in (library, fasta, job.document) if path]
    if not given or (job.document and given[1:]):
        cause = "a document is searched by itself" if given else "there is nothing to search for"
        raise InputError("Options", cause, "Give one of --library, --fasta and --document")
    if job.document:
        return DocumentSearchTargets.of(job.document, annotations, job)
    targets = read_library(library, job.ledger) if library else None
    if fasta:
        training = targets.library if targets else None
        proteins = read_fasta(fasta, job.ledger)
        return ProteomeTargets(ReportFile(fasta), training, proteins, genes=read_genes(fasta))
    assert library and targets
    return LibraryTargets(ReportFile(library), None, targets, genes=targets.genes)
