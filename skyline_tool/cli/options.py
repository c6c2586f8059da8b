"""The arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from skyline_tool.formats.paths import report_stem
from skyline_tool.ledger import Record
from skyline_tool.web.report.summary import summarise


def option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


Reports = Annotated[
    list[Path],
    typer.Argument(
        metavar="INPUT",
        help="Skyline reports (CSV, TSV, Parquet), .sky or .sky.zip files, or a chromatogram "
        "export with an optional boundary file.",
    ),
]
Runs = Annotated[
    list[Path],
    typer.Argument(
        metavar="RUN",
        help="DIA runs: mzML or mzXML, or vendor files if msconvert is installed.",
    ),
]
Out = Annotated[
    Path | None,
    option("DIR", "Result folder. Default: named after the input, beside the document or here."),
]
SettingsFile = Annotated[Path | None, option("FILE", "A TOML settings file.")]
Document = Annotated[
    Path | None,
    option("FILE", "The report's .sky file, for the batch files. Default: named like the report."),
]
Workers = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="N",
        help="Cores to use; the results are the same. Default: as many as pay off.",
    ),
]
Scheduler = Annotated[
    str | None, option("ADDRESS", "A Dask scheduler whose workers can reach the result folder.")
]
Seed = Annotated[int | None, typer.Option(min=0, metavar="N", help="Seed of the random numbers.")]


def analyse(
    command: Callable[..., Record], reports: list[Path], out: Path | None, **options: Any
) -> None:
    """Make the public call, and print what came of it."""
    out = out or default_out(reports[0], options["document"], "skydia")
    print(*summarise(command(reports, out, progress=True, **options), out), sep="\n")


def default_out(report: Path, document: Path | None, ending: str) -> Path:
    named = document or Path(report.name)
    return named.parent / f"{report_stem(named)}_{ending}"
