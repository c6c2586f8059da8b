"""The public call that starts from spectra."""

from collections.abc import Sequence
from pathlib import Path

from skyline_tool.api import AnyPath, Record


def library(
    runs: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    fasta: AnyPath | None = None,
    scramble: float | None = None,
    settings: AnyPath | None = None,
    seed: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Deconvolve DIA runs into spectra, and with `fasta` identify them as a library."""
    from skyline_tool.commands.job import Options, start_job
    from skyline_tool.commands.library import build_library

    options = Options(settings, seed, None, workers, scheduler, progress)
    with start_job("library", runs, out, options) as job:
        return build_library(job, Path(fasta) if fasta else None, scramble)
