"""The `skydia` command. Heavy imports wait until a command runs, so that help is instant."""

import gc
import io
import os
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import skyline_tool
from skyline_tool.api import Record
from skyline_tool.errors import InputError
from skyline_tool.summary import summarise

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


Reports = Annotated[
    list[Path], typer.Argument(metavar="REPORT", help="Skyline reports: CSV, TSV or Parquet.")
]
Out = Annotated[
    Path | None,
    _option("DIR", "Result folder. Default: named after the input, beside the document or here."),
]
Preset = Annotated[
    str | None, _option("NAME", "auto (default), or the published curation: qe-dia, prm, qtof-dia.")
]
SettingsFile = Annotated[Path | None, _option("FILE", "A TOML settings file.")]
ModelFile = Annotated[Path | None, _option("FILE", "Apply this model.json and train nothing.")]
Entrapment = Annotated[
    str | None, _option("PATTERN", "Check the FDR on absent proteins whose names match this.")
]
Document = Annotated[Path | None, _option("FILE", "The report's .sky file, for the batch files.")]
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
) -> None:
    """Curate, score (if there are decoys) and quantify."""
    _analyse(skyline_tool.run, **locals())


@app.command()
def curate(
    reports: Reports,
    out: Out = None,
    steps: Annotated[
        str | None, _option("LIST", "Some of transitions,boundaries,suitability. Default: all.")
    ] = None,
    preset: Preset = None,
    settings: SettingsFile = None,
    document: Document = None,
    seed: Seed = None,
    workers: Workers = None,
) -> None:
    """Choose transitions and peaks, and score their suitability."""
    _analyse(
        skyline_tool.curate,
        **locals() | {"steps": None if steps is None else steps.replace(" ", "").split(",")},
    )


@app.command()
def score(
    reports: Reports,
    out: Out = None,
    settings: SettingsFile = None,
    model: ModelFile = None,
    entrapment: Entrapment = None,
    document: Document = None,
    seed: Seed = None,
    workers: Workers = None,
) -> None:
    """Choose peaks and give them q-values. Takes mProphet feature exports too."""
    _analyse(skyline_tool.score, **locals())


@app.command()
def decoys(
    report: Annotated[
        Path, typer.Argument(help="Any Skyline report of transitions with their m/z.")
    ],
    out: Out = None,
    method: Annotated[str, _option("NAME", "mutated, reversed or shuffled.")] = "shuffled",
    document: Annotated[
        Path | None, _option("FILE", "A .sky file to put the results beside.")
    ] = None,
    seed: Seed = None,
) -> None:
    """Write a transition list of decoys for Skyline to import."""
    out = out or _default_out(report, document, "decoys")
    print(*summarise(skyline_tool.decoys(report, out, method=method, seed=seed), out), sep="\n")


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to put it.")] = Path(
        "skydia_demo"
    ),
    seed: Seed = None,
    workers: Workers = None,
) -> None:
    """Analyse a simulated study, and show its errors before and after."""
    from skyline_tool.demo import run_demo

    print(*run_demo(out, seed or 0, workers), sep="\n")


def _analyse(
    command: Callable[..., Record], reports: list[Path], out: Path | None, **options: Any
) -> None:
    out = out or _default_out(reports[0], options["document"], "skydia")
    print(*summarise(command(reports, out, progress=True, **options), out), sep="\n")


def _default_out(report: Path, document: Path | None, ending: str) -> Path:
    from skyline_tool.commands.job import report_stem

    named = document or Path(report.name)
    return named.parent / f"{report_stem(named)}_{ending}"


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
    finally:
        gc.freeze()  # collecting torch and Numba on the way out would take half a second
