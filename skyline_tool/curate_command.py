"""`skydia curate`: read reports, curate them, write a result folder."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins import curation as method
from dia_plugins.arrays import on_compile
from skyline_tool import __version__
from skyline_tool.advice import advise
from skyline_tool.errors import InputError
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Progress
from skyline_tool.reading.columns import EXPORT_ADVICE
from skyline_tool.reading.identities import lighter_twins
from skyline_tool.reading.report import Study, read_study
from skyline_tool.settings import curation_settings
from skyline_tool.workers import analyte_workers, available_cores
from skyline_tool.writing.batch import quoted
from skyline_tool.writing.folder import ResultFolder, result_folder
from skyline_tool.writing.imports import ImportFiles
from skyline_tool.writing.tables import peak_table, transition_table, write_tables

AnyPath = str | os.PathLike[str]

_COMPILING = "Compiling the inner loops for this computer, which takes a minute and happens once."
_TRACES_PER_WORKER = 30_000  # less work than this does not repay starting a process


def curate(
    reports: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    settings: AnyPath | None = None,
    steps: Sequence[str] | None = None,
    preset: str | None = None,
    seed: int | None = None,
    document: AnyPath | None = None,
    workers: int | None = 1,
    progress: bool = False,
) -> dict[str, Any]:
    """Curate Skyline reports into the folder `out`, and return the contents of its run.json.

    The arguments are the options of `skydia curate`. `workers=None` takes as many cores as pay;
    with more than one, call this under `if __name__ == "__main__":`. Raises InputError.
    """
    paths = [Path(p) for p in ([reports] if isinstance(reports, str | os.PathLike) else reports)]
    overrides = {"steps": steps, "preset": preset, "seed": seed}
    chosen = curation_settings(Path(settings) if settings else None, overrides)
    destination, ledger, display = Path(out).resolve(), Ledger(), Progress(progress)
    _check_arguments(paths, destination, document, workers)
    with result_folder(destination, paths) as folder, on_compile(lambda: display.say(_COMPILING)):
        study = read_study(paths, folder.scratch, workers or available_cores(), ledger, display)
        _check_study(study, chosen)
        curation = _curate(study, chosen, workers, display)
        for why, count in Counter(curation.skipped.values()).items():
            ledger.skip(f"analytes left as they were: {why}", count)
        advise(study, curation, ledger)
        peaks, transitions = peak_table(study, curation), transition_table(study, curation)
        write_tables(folder.staged / "tables", study, curation, peaks, transitions)
        _write_imports(folder, study, chosen, peaks, transitions, document, ledger)
        return folder.publish(_record(study, curation, peaks, transitions, ledger))


def report_stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _check_arguments(
    paths: list[Path], out: Path, document: AnyPath | None, workers: int | None
) -> None:
    if not paths:
        raise InputError("Options", "no report was given", EXPORT_ADVICE)
    if workers is not None and workers < 1:
        raise InputError("Options", f"{workers} is too few", "Give 1 or more", "workers")
    for number, path in enumerate(paths):
        if not path.is_file():
            raise InputError(path, "there is no such file", "Check the path")
        if any(map(path.samefile, paths[:number])):
            raise InputError(path, "is given twice", "Give each report once")
    if document and (len(paths) > 1 or Path(document).suffix.lower() != ".sky"):
        cause = "is not a .sky file, or is given with several reports"
        raise InputError(Path(document), cause, "Name the document that the one report is from")
    for path in (out, Path(document or paths[0])):
        quoted(path)


def _check_study(study: Study, settings: method.CurationSettings) -> None:
    path = study.reports[0].path
    if not study.store.analytes["traces"].any():
        remedy = "Check that the document shows chromatograms and its .skyd file is beside it"
        raise InputError(path, "has no chromatograms", f"{remedy}, then export again")
    if "boundaries" not in settings.steps and study.measurements.MinStartTime.isna().all():
        raise InputError(
            path, "has no peak boundaries", "Add the step boundaries, which finds them"
        )


def _curate(
    study: Study, settings: method.CurationSettings, workers: int | None, progress: Progress
) -> method.Curation:
    analytes = study.transitions.drop_duplicates("analyte")
    worthwhile = int(study.store.analytes["traces"].sum()) // _TRACES_PER_WORKER
    count = workers or max(min(available_cores(), worthwhile), 1)
    with analyte_workers(count, progress) as map_analytes:
        return method.curate(
            study.store,
            run_count=len(study.runs),
            is_decoy=analytes.IsDecoy,
            peptide=pd.factorize(analytes.peptide)[0],
            lighter_twin=lighter_twins(study.transitions),
            settings=settings,
            map_analytes=map_analytes,
        )


def _write_imports(
    folder: ResultFolder,
    study: Study,
    settings: method.CurationSettings,
    peaks: pd.DataFrame,
    transitions: pd.DataFrame,
    document: AnyPath | None,
    ledger: Ledger,
) -> None:
    """Each report has its own files: Skyline aborts on a locator from another document."""
    for number, report in enumerate(study.reports):
        stem = report_stem(report.path)
        place = Path("skyline", f"{number + 1}_{stem}" if len(study.reports) > 1 else "")
        source = Path(document or report.path.with_name(f"{stem}.sky")).resolve()
        if not document:
            ledger.note(
                f"The batch files open {source}. If the document is elsewhere, change their first "
                "line or give --document."
            )
        files = ImportFiles(
            folder.staged / place, folder.path / place, source, report.columns, settings, ledger
        )
        files.write(peaks[peaks.report == number], transitions[transitions.report == number])


def _record(
    study: Study,
    curation: method.Curation,
    peaks: pd.DataFrame,
    transitions: pd.DataFrame,
    ledger: Ledger,
) -> dict[str, Any]:
    targets = peaks[~peaks.IsDecoy]
    stayed = targets.RetentionTime.between(targets.InputMinStartTime, targets.InputMaxEndTime)
    dropped = transitions[
        ~transitions.IsDecoy & transitions.InputQuantitative & ~transitions.Quantitative
    ]
    counts = {
        "runs": len(study.runs),
        "analytes": len(study.store),
        "target_transitions": int((~transitions.IsDecoy).sum()),
        "target_transitions_dropped": dict(sorted(Counter(dropped.Reason).items())),
        "target_peaks": len(targets),
        "target_peaks_moved": int((targets.repicked & ~stayed).sum()),
        "target_peaks_by_status": dict(sorted(Counter(targets.PeakStatus.tolist()).items())),
        "decoy_peaks": len(peaks) - len(targets),
    }
    calibration = curation.calibration
    learned = {
        "peak_fwhm_min": calibration.fwhm_min,
        "mass_tolerance_ppm": calibration.mass.tolerance_ppm if study.has_mass_errors else np.nan,
    }
    if cutoff := curation.cutoff:
        counts["target_peaks_suitable"] = int(targets.Suitable.sum())
        counts["decoy_peaks_suitable"] = int(peaks.Suitable.sum() - targets.Suitable.sum())
        learned |= {"score_cutoff": cutoff.score, "estimated_fdr": cutoff.estimated_fdr}
    return {
        "skydia_version": __version__,
        "command": "curate",
        "settings": {"curation": curation.settings.model_dump()},
        "inputs": [
            {"path": str(r.path.resolve()), "sha256": r.digest.hexdigest()} for r in study.reports
        ],
        "counts": counts,
        "calibration": {name: None if np.isnan(x) else round(x, 6) for name, x in learned.items()},
        "skipped": dict(sorted(ledger.skipped.items())),
        "notes": ledger.notes,
    }
