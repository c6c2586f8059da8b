"""The command that lets the analyst look and decide."""

from pathlib import Path
from typing import Annotated

import typer


def review(
    results: Annotated[
        Path, typer.Argument(metavar="RESULTS", help="A result folder with chromatograms.")
    ],
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the page's address.")
    ] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="On 127.0.0.1. 0 takes a free one.")
    ] = 0,
    idle_minutes: Annotated[
        float, typer.Option(min=0, metavar="N", help="Stop when the page is unused for this long.")
    ] = 60,
    update: Annotated[
        bool, typer.Option("--update", help="Open no page: bring the decisions into the tables.")
    ] = False,
) -> None:
    """Look at every precursor in the browser, and accept, reject or correct its peaks."""
    from skyline_tool.commands.review import review_results, update_results

    if update:
        update_results(results)
    else:
        review_results(results, port, 60 * idle_minutes, opens_browser=not no_browser)
