"""Bring a result folder in line with the decisions that were made since it was written."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from skyline_tool.exports.folder import ResultFolder, read_record, result_folder
from skyline_tool.formats.decisions import Journal
from skyline_tool.ledger import Ledger, Record
from skyline_tool.progress import Progress
from skyline_tool.version import __version__

_WAITING = "Waiting for another SkyDIA command, which is writing to this folder"


def is_behind(record: Record, journal: Journal) -> bool:
    """Results without chromatograms take no decisions."""
    return "review" in record and record["review"]["decisions_sha256"] != journal.sha256


@contextmanager
def up_to_date(results: Path, progress: Progress, cores: int | None = 1) -> Iterator[Record]:
    """Meanwhile the folder has every decision made so far, and no other command writes to it."""
    with result_folder(results.resolve(), [], lambda: progress.say(_WAITING)) as folder:
        record, journal = read_record(results), Journal.read(results)
        if is_behind(record, journal):
            progress.say("Bringing the decisions of the review into the tables")
            record = _update(folder, record, journal, progress, cores)
        yield record


def _update(
    folder: ResultFolder, record: Record, journal: Journal, progress: Progress, cores: int | None
) -> Record:
    """The imports wait, as `apply` mostly finds nothing to do."""
    from skyline_tool.commands.steps.conclusion import make_results
    from skyline_tool.commands.steps.curation import Analysis
    from skyline_tool.commands.steps.job import Job
    from skyline_tool.store.archive import FOLDER, Archive
    from skyline_tool.store.workers import Workers

    archive = Archive.open(folder.path)
    saved, overlay = archive.head["job"], archive.overlay
    job = Job(
        command=saved["command"],
        paths=[Path(one["path"]) for one in record["inputs"]],
        folder=folder,
        settings_file=None,
        seed=None,
        document=saved["document"] and Path(saved["document"]),
        cores=cores,
        scheduler=None,
        workers=Workers.in_this_process(progress),
        ledger=Ledger.of_record(saved["ledger"]),
        record=saved["record"],
        decisions=journal,
        carried_over=[
            name
            for name in record["outputs"]
            if name.startswith(f"{FOLDER}/") or name in saved["outputs"]
        ],
    )
    if saved["skydia_version"] != __version__:
        job.ledger.note(f"The peaks and q-values are those of SkyDIA {saved['skydia_version']}.")
    with job.announcing_compilation(), job.working():
        study, findings = archive.study(folder.scratch / "study", job.workers)
        job.reports = study.reports
        analysis = Analysis(
            study, overlay.settings, overlay.calibration, findings, findings, overlay.cutoff
        )
        return make_results(job, analysis, overlay, saved["quantify"])
