"""The command that starts from areas."""

from typing import Annotated

import typer

import skyline_tool
from skyline_tool.cli.options import (
    Document,
    Out,
    Reports,
    Scheduler,
    Seed,
    SettingsFile,
    Workers,
    analyse,
    option,
)

_METHODS = (
    "auto (default), published, top-variable, none, median, lowess-abundance, lowess-time or "
    "low-cv."
)
_SETS = "What to fit on: found (by default), rank-invariant, all, standards or heavy."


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
