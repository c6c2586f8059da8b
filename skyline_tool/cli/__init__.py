"""The `skydia` command. Heavy imports wait until a command runs, so that help is instant."""

import gc
import io
import os
import sys
import traceback
from typing import Annotated

import typer

from skyline_tool.cli import analyses, review, skyline
from skyline_tool.errors import InputError
from skyline_tool.store.interrupts import stop_on_signals
from skyline_tool.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    *(analyses.run, analyses.curate, analyses.score, analyses.normalize, analyses.search),
    *(
        analyses.library,
        analyses.decoys,
        review.review,
        skyline.apply,
        skyline.check,
        analyses.demo,
    ),
):
    app.command()(_command)
skyline.add_menu_commands(app)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"SkyDIA {__version__}")
        raise typer.Exit


@app.callback()
def skydia(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """SkyDIA curates, scores and normalizes DIA, PRM and SRM data from Skyline. Try: skydia demo"""


def main() -> None:
    """Exit with 0 when done, 2 for a fault in the input, and 1 for a fault in SkyDIA."""
    # Our matrices are tiny and workers fill the cores, so BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # the default spends a tenth of a short run on imported modules
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a legacy code page must not crash us
    stop_on_signals()
    try:
        app(prog_name="skydia")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        remedy = "Close other programs, give fewer --workers, or split the study"
        print(f"Error: this computer ran out of memory. {remedy}.", file=sys.stderr)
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
