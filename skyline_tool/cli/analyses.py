"""The commands that analyse chromatograms, areas or runs, and the demo."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import skyline_tool
from skyline_tool.cli.options import (
    Document,
    Out,
    Reports,
    Runs,
    Scheduler,
    Seed,
    SettingsFile,
    Workers,
    analyse,
    default_out,
    option,
)
from skyline_tool.web.report.summary import summarise

Preset = Annotated[
    str | None, option("NAME", "auto (default), or the published curation: qe-dia, prm, qtof-dia.")
]
ModelFile = Annotated[Path | None, option("FILE", "Apply this model.json and train nothing.")]
Entrapment = Annotated[
    str | None, option("PATTERN", "Check the FDR on absent proteins whose names match this.")
]

_METHODS = (
    "auto (default), published, top-variable, none, median, lowess-abundance, lowess-time or "
    "low-cv."
)
_SETS = "What to fit on: found (by default), rank-invariant, all, standards or heavy."


def run(
    reports: Reports,
    out: Out = None,
    preset: Preset = None,
    settings: SettingsFile = None,
    model: ModelFile = None,
    entrapment: Entrapment = None,
    document: Document = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Curate, score (if there are decoys), quantify and normalize."""
    analyse(skyline_tool.run, **locals())


def curate(
    reports: Reports,
    out: Out = None,
    steps: Annotated[
        str | None, option("LIST", "Some of transitions,boundaries,suitability. Default: all.")
    ] = None,
    preset: Preset = None,
    settings: SettingsFile = None,
    document: Document = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Choose transitions and peaks, and score their suitability."""
    options: dict[str, Any] = locals() | {
        "steps": None if steps is None else steps.replace(" ", "").split(",")
    }
    analyse(skyline_tool.curate, **options)


def score(
    reports: Reports,
    out: Out = None,
    settings: SettingsFile = None,
    model: ModelFile = None,
    entrapment: Entrapment = None,
    document: Document = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Choose peaks and give them q-values. Takes mProphet feature exports too."""
    analyse(skyline_tool.score, **locals())


def decoys(
    report: Annotated[
        Path, typer.Argument(help="Any Skyline report of transitions with their m/z.")
    ],
    out: Out = None,
    method: Annotated[str, option("NAME", "mutated, reversed or shuffled.")] = "shuffled",
    document: Annotated[
        Path | None, option("FILE", "A .sky file to put the results beside.")
    ] = None,
    seed: Seed = None,
) -> None:
    """Write a transition list of decoys for Skyline to import."""
    out = out or default_out(report, document, "decoys")
    print(*summarise(skyline_tool.decoys(report, out, method=method, seed=seed), out), sep="\n")


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to put it.")] = Path(
        "skydia_demo"
    ),
    seed: Seed = None,
    workers: Workers = None,
) -> None:
    """Analyse a simulated study, and show its errors before and after."""
    from skyline_tool.commands.demo import run_demo

    print(*run_demo(out, seed or 0, workers), sep="\n")


def library(
    runs: Runs,
    fasta: Annotated[Path | None, option("FILE", "Proteins, to identify the spectra.")] = None,
    out: Out = None,
    scramble: Annotated[
        float | None, option("SHARE", "Also search a proteome scrambled this much, as a control.")
    ] = None,
    quantify: Annotated[
        bool, typer.Option("--quantify", help="Then search the runs with the library.")
    ] = False,
    settings: SettingsFile = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Deconvolve DIA runs into spectra, and build a library from them."""
    out = out or default_out(runs[0], None, "library")
    record = skyline_tool.library(**locals(), progress=True)
    print(*summarise(record, out), sep="\n")
    if "quantified" in record:
        out /= record["quantified"]
        print("", *summarise(json.loads((out / "run.json").read_text("utf-8")), out), sep="\n")


def normalize(
    reports: Reports,
    out: Out = None,
    method: Annotated[str | None, option("NAME", _METHODS)] = None,
    unchanged: Annotated[str | None, option("SET", _SETS)] = None,
    unchanged_proteins: Annotated[
        list[str] | None,
        typer.Option("--unchanged-protein", metavar="NAME", help="Fit on this one. Repeatable."),
    ] = None,
    unchanged_pattern: Annotated[
        str | None, option("PATTERN", "Fit on the proteins and peptides that match this.")
    ] = None,
    base_run: Annotated[
        str | None, option("NAME", "Compare each run with this one, not with a common reference.")
    ] = None,
    condition: Annotated[
        str | None, option("COLUMN", "Names the conditions, for CVs and to protect them.")
    ] = None,
    batch: Annotated[
        str | None, option("COLUMN", "Names the batches; or report, none or auto (default).")
    ] = None,
    qc_pattern: Annotated[
        str | None, option("PATTERN", "Replicates whose names match this are pooled QCs.")
    ] = None,
    reference_pattern: Annotated[
        str | None, option("PATTERN", "Replicates whose names match this anchor the batches.")
    ] = None,
    settings: SettingsFile = None,
    document: Document = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Remove systematic bias between runs. Takes any report with areas."""
    analyse(skyline_tool.normalize, **locals())


def search(
    runs: Runs,
    library: Annotated[
        Path | None, option("FILE", "A .blib, or a library table of DIA-NN or OpenSWATH.")
    ] = None,
    fasta: Annotated[
        Path | None, option("FILE", "Proteins. A --library beside it only trains the predictors.")
    ] = None,
    document: Annotated[
        Path | None, option("FILE", "A .sky file, whose targets get q-values without decoys.")
    ] = None,
    out: Out = None,
    settings: SettingsFile = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Search DIA runs, then curate, score, quantify and normalize what is found."""
    out = out or default_out(runs[0], document, "search")
    print(*summarise(skyline_tool.search(**locals(), progress=True), out), sep="\n")
