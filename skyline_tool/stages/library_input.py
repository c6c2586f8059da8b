"""What `skydia library` checks and reads before the long work, so that a mistake shows at once."""

from importlib.util import find_spec
from pathlib import Path

from dia_plugins.identification.settings import LibrarySettings
from skyline_tool.errors import InputError
from skyline_tool.formats.paths import sha256_of
from skyline_tool.formats.spectra.fasta import read_fasta
from skyline_tool.stages.job import Job


def library_settings(job: Job, scramble: float | None, has_fasta: bool) -> LibrarySettings:
    settings = job.settings("library", LibrarySettings, scramble=scramble)
    if settings.scramble and not has_fasta:
        raise InputError("Options", "needs proteins to scramble", "Give --fasta too", "scramble")
    if not job.scheduler:
        job.check_device(settings.device)
    return settings


def read_proteins(job: Job, fasta: Path) -> dict[str, str]:
    if not find_spec("sagepy_connector"):
        cause = "cannot be searched, since Sage is not installed. It needs Python 3.11 to 3.13"
        raise InputError(fasta, cause, "Install SkyDIA on such a Python, or leave out --fasta")
    proteins = read_fasta(fasta, job.ledger)
    job.record["fasta"] = {"path": str(fasta.resolve()), "sha256": sha256_of(fasta)}
    return proteins
