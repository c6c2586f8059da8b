"""`skydia review`: serve the page until the analyst has finished, and keep the tables in step."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path

from skyline_tool.commands.steps.updating import is_behind, up_to_date
from skyline_tool.errors import InputError
from skyline_tool.exports.folder import RECORD, mend, read_record
from skyline_tool.formats.decisions import FILE_NAME, Journal
from skyline_tool.progress import COMPILING, Progress
from skyline_tool.skyline import desktop


def review_results(results: Path, port: int, idle_s: float, opens_browser: bool) -> None:
    from dia_plugins.data.compiled import on_compile
    from skyline_tool.web.review.server import serving
    from skyline_tool.web.review.session import Session
    from skyline_tool.web.review.updater import updating

    results = _reviewable(results)
    session = Session(results)
    with on_compile(partial(print, COMPILING, flush=True)):
        session.warm_up()
    written = read_record(results)["review"]["decisions_sha256"]
    try:
        with (
            updating(partial(_update, results), session.decisions_sha256, written) as tables,
            serving(session, tables, port) as server,
        ):
            print(f"Review: {server.address}", flush=True)
            print(
                f"Each decision is saved at once in {results / FILE_NAME}. Press Finish in the "
                f"page; else this stops once the page has been unused for {idle_s / 60:g} minutes.",
                flush=True,
            )
            with desktop.browsing(server.address) if opens_browser else nullcontext():
                server.wait(idle_s)
    except KeyboardInterrupt:
        print("Stopped. The decisions are saved, and `skydia apply` or the next review takes them.")
        raise
    update_results(results)


def update_results(results: Path) -> None:
    results = _reviewable(results)
    if is_behind(read_record(results), Journal.read(results)):
        _update(results, Progress(True), cores=None)
    if (decided := read_record(results)["review"]).get("decisions_sha256"):
        print(
            "The tables have your decisions on {peaks_decided:,} peaks and "
            "{transitions_decided:,} transitions. Apply results sends them.".format(**decided)
        )
    else:
        print("Nothing has been decided, so the results are as they were.")


def _update(results: Path, progress: Progress | None = None, cores: int | None = 1) -> str:
    """Returns the hash of the decisions that the tables now have."""
    with up_to_date(results, progress or Progress(False), cores) as record:
        return record.get("review", {}).get("decisions_sha256", "")


def _reviewable(results: Path) -> Path:
    """The folder itself, or the search that `library --quantify` has put in it."""
    mend(results := results.absolute())
    if not (results / RECORD).is_file():
        cause = f"has no {RECORD}" if results.is_dir() else "there is no such folder"
        raise InputError(results, cause, "Give the result folder of an analysis")
    if "quantified" in (record := read_record(results)):
        return _reviewable(results / "quantified")
    if "review" in record:
        return results
    if "tables/transitions.csv" in record.get("outputs", ()):
        cause = f"was written by SkyDIA {record.get('skydia_version')}, which kept no chromatograms"
        raise InputError(results, cause, "Run the analysis again into this folder")
    remedy = "Open its report.html. To review peaks, use run, curate, score or search"
    raise InputError(
        results, f"these results of {record.get('command')} have no chromatograms", remedy
    )
