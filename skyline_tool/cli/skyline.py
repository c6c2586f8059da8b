"""The commands that reach Skyline, and those behind its Tools menu."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import skyline_tool
from skyline_tool.cli.options import option
from skyline_tool.commands.apply import summarise


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def apply(
    results: Annotated[Path, typer.Argument(metavar="RESULTS", help="A result folder.")],
    filtered: Annotated[
        bool, _flag("--filtered", "Also remove each peak whose labels have all failed.")
    ] = False,
    undo: Annotated[bool, _flag("--undo", "Take back what was applied.")] = False,
    document: Annotated[
        Path | None, option("FILE", "Change a copy of this saved .sky file, through SkylineCmd.")
    ] = None,
    out: Annotated[
        Path | None,
        option("FILE", "The copy. Default: NAME_curated.sky, or NAME_restored.sky for undo."),
    ] = None,
    skyline_cmd: Annotated[
        Path | None, option("FILE", "SkylineCmd.exe. Default: that of the installed Skyline.")
    ] = None,
    connection: Annotated[
        str | None, option("NAME", "Skyline's $(SkylineConnection). Default: the running one.")
    ] = None,
    renamed: Annotated[
        bool, _flag("--renamed", "The document has had another name since the analysis.")
    ] = False,
) -> None:
    """Import results into the open document or a copy, and verify them."""
    record = skyline_tool.apply(**locals(), progress=True)
    print(*summarise(record), sep="\n")


def check(
    document: Annotated[Path, typer.Argument(metavar="DOCUMENT", help="A saved .sky file.")],
    out: Annotated[Path | None, option("FILE", "The list. Default: NAME_skydia_check.txt.")] = None,
    skyline_cmd: Annotated[
        Path | None, option("FILE", "SkylineCmd.exe. Default: that of the installed Skyline.")
    ] = None,
    connection: Annotated[
        str | None, option("NAME", "Skyline's $(SkylineConnection), to try its pipes too.")
    ] = None,
) -> None:
    """Try every export and import on a copy of a document. Exits with 1 if any fails."""
    from skyline_tool.commands.check import FAILED, check_skyline

    outcomes = check_skyline(document.absolute(), out, connection, skyline_cmd, progress=True)
    if any(one.result == FAILED for one in outcomes):
        raise typer.Exit(1)


def settings(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write it.")] = Path(
        "skydia.toml"
    ),
) -> None:
    """Write a settings file that explains every setting."""
    from skyline_tool.skyline.template import write_template

    print(f"{'Wrote' if write_template(file) else 'Kept the existing'} {file.absolute()}")


def manual() -> None:
    """Open the manual in the browser."""
    from skyline_tool.skyline.manual import open_manual

    open_manual()


def add_menu_commands(app: typer.Typer) -> None:
    """`menu` is for tool-inf alone: it fills in what an item's arguments cannot say."""

    def menu(context: typer.Context, command: str, sky: Path | None = None) -> None:
        from skyline_tool.skyline.menu import choose

        choose(command, sky, context.args, partial(app, prog_name="skydia", standalone_mode=False))

    app.command()(settings)
    app.command()(manual)
    passed_on = {"allow_extra_args": True, "ignore_unknown_options": True}
    app.command(hidden=True, context_settings=passed_on)(menu)
