"""The `skydia` command. Heavy imports wait until a command runs, so that help is instant."""

import gc
import io
import os
import sys
import traceback
from pathlib import Path
from typing import Annotated, Any

import typer

import skyline_tool
from skyline_tool.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Cores to use. Default: as many as pay off.")
]
Seed = Annotated[int | None, typer.Option(min=0, metavar="N", help="Seed of the random numbers.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"SkyDIA {skyline_tool.__version__}")
        raise typer.Exit


@app.callback()
def skydia(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """SkyDIA curates DIA, PRM and SRM data from Skyline. Try: skydia demo"""


@app.command()
def curate(
    reports: Annotated[
        list[Path],
        typer.Argument(
            metavar="REPORT...", help="Skyline reports with chromatograms: CSV, TSV or Parquet."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Result folder. Default: NAME_skydia, beside the document or here."
        ),
    ] = None,
    steps: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="Some of transitions,boundaries,suitability. Default: all."
        ),
    ] = None,
    preset: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="auto (default), or the published method: qe-dia, prm, qtof-dia."
        ),
    ] = None,
    settings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML settings file.")
    ] = None,
    document: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The report's .sky file, to name in the batch files."),
    ] = None,
    seed: Seed = None,
    workers: Workers = None,
) -> None:
    """Choose transitions and peaks, and score their suitability."""
    from skyline_tool.curate_command import report_stem

    named = document or Path(reports[0].name)
    out = out or named.parent / f"{report_stem(named)}_skydia"
    record = skyline_tool.curate(
        reports,
        out,
        settings=settings,
        steps=None if steps is None else [step.strip() for step in steps.split(",")],
        preset=preset,
        seed=seed,
        document=document,
        workers=workers,
        progress=True,
    )
    print(*_summary(record, out), sep="\n")


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to put it.")] = Path(
        "skydia_demo"
    ),
    seed: Seed = None,
    workers: Workers = None,
) -> None:
    """Curate a simulated study, and show its errors before and after."""
    from skyline_tool.demo import run_demo

    print(*run_demo(out, seed or 0, workers), sep="\n")


def _summary(record: dict[str, Any], out: Path) -> list[str]:
    counts, steps = record["counts"], record["settings"]["curation"]["steps"]
    peaks, dropped = counts["target_peaks"], counts["target_transitions_dropped"]
    lines = [f"Analytes: {counts['analytes']:,}. Runs: {counts['runs']:,}. Of the targets:"]
    if "transitions" in steps:
        lines.append(
            f"  {sum(dropped.values()):,} of {counts['target_transitions']:,} transitions dropped"
        )
        lines += [f"    {count:,} for {reason}" for reason, count in dropped.items()]
    if "boundaries" in steps:
        absent = counts["target_peaks_by_status"].get("expected time", 0)
        lines.append(f"  {counts['target_peaks_moved']:,} of {peaks:,} peaks moved")
        lines.append(f"  {absent:,} peaks not seen, and integrated at their expected time")
    if "suitability" in steps:
        fdr = record["calibration"]["estimated_fdr"]
        error = "" if fdr is None else f", at an estimated FDR of {fdr:.1%}"
        lines.append(
            f"  {counts['target_peaks_suitable']:,} of {peaks:,} peaks are suitable{error}"
        )
    lines += [f"Skipped: {count:,} {what}" for what, count in record["skipped"].items()]
    lines += [f"Note: {note}" for note in record["notes"]]
    return [
        *lines,
        f"Results: {out.absolute()}",
        "The document is unchanged. In Skyline, import boundaries.tsv (File > Import > Peak "
        "Boundaries) and quantitative.csv (File > Import > Annotations) from the folder skyline, "
        "or import everything with SkylineCmd --batch-commands=import.txt.",
    ]


def main() -> None:
    """Exit with 0 when done, 2 for a fault in the input, and 1 for a fault in SkyDIA."""
    # Our matrices are tiny and workers fill the cores, so BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # the default spends a tenth of a short run on imported modules
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a legacy code page must not crash us
    try:
        app(prog_name="skydia")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except Exception:
        traceback.print_exc()
        print(
            "This is a fault in SkyDIA, not in your data. Please report the text above.",
            file=sys.stderr,
        )
        sys.exit(1)
