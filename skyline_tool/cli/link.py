"""The commands that reach Skyline, and those behind its Tools menu."""

import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import skyline_tool
from skyline_tool.cli.options import option
from skyline_tool.ledger import Record


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def apply(
    results: Annotated[Path, typer.Argument(metavar="RESULTS", help="A result folder.")],
    filtered: Annotated[bool, _flag("--filtered", "Also remove the peaks that failed.")] = False,
    undo: Annotated[bool, _flag("--undo", "Take back what was applied.")] = False,
    document: Annotated[
        Path | None, option("FILE", "Change a copy of this saved .sky file, through SkylineCmd.")
    ] = None,
    out: Annotated[Path | None, option("FILE", "The copy. Default: NAME_curated.sky.")] = None,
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
    print(*_applied_lines(skyline_tool.apply(**locals(), progress=True)), sep="\n")


def _applied_lines(record: Record) -> Iterator[str]:
    yield from (f"  {rows:,} rows of {name} verified" for name, rows in record["verified"].items())
    yield from (f"Skipped: {count:,} {what}" for what, count in record["skipped"].items())
    yield from (f"Note: {note}" for note in record["notes"])
    done = "Undone" if record["undone"] else "Applied"
    if record["is_copy"]:
        yield f"{done} in a copy: {record['document']}. Open it in Skyline."
    else:
        yield f"{done} in the open document. Save it to keep the changes."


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
    """Try every export and import on a copy of a document, and list what works."""
    from skyline_tool.execution.progress import Progress
    from skyline_tool.link.menu import check_list
    from skyline_tool.pipelines.check import FAILED, check_skyline, summary

    out = out or check_list(document)
    outcomes = check_skyline(document.absolute(), out, connection, skyline_cmd, Progress(True))
    print(f"{summary(outcomes)} The list: {out.absolute()}")
    if any(one.result == FAILED for one in outcomes):
        raise typer.Exit(1)


def settings(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write it.")] = Path(
        "skydia.toml"
    ),
) -> None:
    """Write a settings file that explains every setting."""
    from skyline_tool.link.template import write_template

    print(f"{'Wrote' if write_template(file) else 'Kept the existing'} {file.absolute()}")


def manual() -> None:
    """Open the manual in the browser."""
    from skyline_tool.link import desktop
    from skyline_tool.link.manual import help_page

    page = help_page()
    print(f"The manual: {page}")
    desktop.show(page)


def add_menu_commands(app: typer.Typer) -> None:
    """`menu` is for tool-inf alone: it fills in what an item's arguments cannot say."""

    def menu(context: typer.Context, command: str, sky: Path | None = None) -> None:
        from skyline_tool.link import desktop
        from skyline_tool.link.menu import Launch, launch_of

        launch = launch_of(sky, command, context.args) if sky else Launch([command], None)
        print("Command: skydia", subprocess.list2cmdline(launch.arguments), flush=True)
        app(launch.arguments, prog_name="skydia", standalone_mode=False)
        if launch.shows and launch.shows.is_file():
            desktop.show(launch.shows)

    app.command()(settings)
    app.command(hidden=True)(manual)
    passed_on = {"allow_extra_args": True, "ignore_unknown_options": True}
    app.command(hidden=True, context_settings=passed_on)(menu)
