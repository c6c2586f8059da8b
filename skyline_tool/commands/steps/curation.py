"""Open a study, curate it, judge its peaks, and tell the user what the input lacked."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dia_plugins.calibration.chromatograms import Calibration
from dia_plugins.curation.curating import curate_parts, judge_parts, reassess_parts
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.curation.suitability import Cutoff
from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.parts import Stored
from dia_plugins.data.tables import Findings, Reason, Status
from dia_plugins.scoring.balance import differs
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.unmarked_decoys import (
    ADD_DECOYS,
    REIMPORT_DECOYS,
    warn_of_false_decoys,
)
from skyline_tool.errors import InputError
from skyline_tool.exports.quantities import Rolled
from skyline_tool.formats.skyline.columns import REPORT_NAME
from skyline_tool.formats.skyline.identities import lighter_twins
from skyline_tool.formats.skyline.runs import QC, STANDARD, sample_types
from skyline_tool.ledger import Ledger, Urgent
from skyline_tool.store.study import Study, read_study

# Column: the step that misses it, and what follows
_WITHOUT = {
    "TransitionLocator": ("transitions", "Quantitative flags cannot be imported into Skyline"),
    "Quantitative": ("transitions", "every transition is taken as quantitative, by undo too"),
    "PrecursorResultLocator": ("suitability", "scores cannot be imported into Skyline"),
    "UserSetTotal": ("boundaries", "peaks set by hand are not known, and may be moved"),
    "MinStartTime": ("boundaries", "new boundaries cannot be undone"),
}

NO_RESULT = Urgent(
    "Peaks that are only in the tables, as the document has no result for their precursor and run: "
    "{count}. If it was added after the import, choose Edit > Manage Results > Re-import, and save."
)


@dataclass(frozen=True)
class Analysis:
    """How far a study has come. Each stage returns a fuller copy."""

    study: Study
    settings: CurationSettings
    calibration: Calibration
    curated: Stored[Findings]
    findings: Stored[Findings]  # the latest
    cutoff: Cutoff | None = None  # of suitability
    protein_groups: NDArray[np.object_] | None = None  # by analyte
    log_bias: Floats | None = None  # (run, analyte) of normalization
    rolled: Rolled | None = None
    decided: frozenset[str] = frozenset()  # the steps in whose work the analyst has had a say


@contextmanager
def open_study(job: Job, annotations: Mapping[str, str] | None = None) -> Iterator[Study]:
    """Read the inputs into parts, or go on from those of an interrupted try at the same job."""
    with job.announcing_compilation(), job.resuming() as folder, job.working():
        study = read_study(job.paths, folder, job.workers, job.ledger, annotations)
        job.reports = study.reports
        if not study.is_measured.any():
            remedy = "Check that the document shows chromatograms and its .skyd file is beside it"
            path = study.reports[0].path
            raise InputError(path, "has no chromatograms", f"{remedy}, then export again")
        warn_of_false_decoys(study.transitions, job.ledger)
        yield study


def curate_study(study: Study, settings: CurationSettings) -> Analysis:
    if not settings.picks_peaks and not study.has_peaks:
        remedy = "Add the step boundaries, which finds them"
        raise InputError(study.reports[0].path, "has no peak boundaries", remedy)
    twins = lighter_twins(study.transitions)
    is_spiked = sample_types(study.runs).isin((STANDARD, QC)).to_numpy()
    curated, calibration = curate_parts(study.partition, twins, settings, is_spiked)
    return Analysis(study, settings, calibration, curated, curated)


def judge_study(analysis: Analysis) -> Analysis:
    """If the settings ask for suitability. Peaks that have moved since curation are scored anew."""
    parts, settings, findings = analysis.study.partition, analysis.settings, analysis.findings
    if not settings.judges_peaks:
        return analysis
    if is_scored := findings != analysis.curated:
        findings = reassess_parts(parts, analysis.curated, findings, analysis.calibration, settings)
    findings, cutoff = judge_parts(parts, findings, settings, is_scored)
    return replace(analysis, findings=findings, cutoff=cutoff)


class CurationOutcome(NamedTuple):
    """Of curation, over the study."""

    settings: CurationSettings
    calibration: Calibration
    cutoff: Cutoff | None
    skipped: dict[int, str]
    has_manual_peaks: Bools  # by analyte
    is_scored: bool


def advise(study: Study, curation: CurationOutcome, ledger: Ledger) -> None:
    steps = curation.settings.steps
    _account_for_skipped(study, curation, ledger)
    for report in () if study.from_raw_runs else study.reports:
        lacks = [
            f"no {column} column, so {result}"
            for column, (step, result) in _WITHOUT.items()
            if step in steps and column not in report.columns
        ]
        if lacks:
            whole = f"The document and the report {REPORT_NAME} have all columns"
            say = ledger.warn if any("cannot be imported" in one for one in lacks) else ledger.note
            say(f"{report.path.name} has {'; '.join(lacks)}. {whole}.")
        if not report.columns & {"FileName", "FilePath"}:
            ledger.note(
                f"{report.path.name} names no files, so boundaries name the replicate, which "
                "Skyline accepts only since July 2026."
            )
    if not (study.transitions.LibraryIntensity > 0).any():
        ledger.note("There are no library intensities, so the library score is left out.")
    if not study.has_mass_errors:
        ledger.note("There are no mass errors, so the mass-error score is left out.")
    if "boundaries" in steps and curation.settings.across_runs:
        _advise_on_alignment(study, curation, ledger)
    if curation.cutoff:
        if not curation.is_scored:
            _advise_on_decoys(study, curation, ledger)
        _advise_on_edits(study, curation, ledger)


def note_what_was_left(findings: Findings, is_decoy: Bools, ledger: Ledger) -> None:
    """Of one part's targets."""
    peaks, ions = (
        rows[~is_decoy[rows["analyte"]]] for rows in (findings.peaks, findings.transitions)
    )
    ledger.note_count(
        "Analytes whose labels elute apart, as with a stand-in standard, keep their peaks: "
        "{count}. Skyline would give all labels one pair of boundaries. PeakStatus marks them.",
        len(np.unique(peaks["analyte"][peaks["status"] == Status.LABELS_APART])),
    )
    ledger.note_count(
        "Analytes that are quantified on MS1, because the document says so or their fragments are "
        "as sparse as those of DDA: {count}. Their fragments are left as they were.",
        len(np.unique(ions["analyte"][ions["reason"] == Reason.MS2])),
    )
    ledger.note_count(
        "Reporter ions are left as they were: {count}. They count in Area, and in nothing else.",
        int((ions["reason"] == Reason.REPORTER).sum()),
    )


def _account_for_skipped(study: Study, curation: CurationOutcome, ledger: Ledger) -> None:
    for why, count in Counter(curation.skipped.values()).items():
        ledger.skip(f"analytes left as they were: {why}", count)
    if curation.skipped:
        rows = study.transitions[study.transitions.analyte.isin(curation.skipped)]
        names = _some(rows.PeptideModifiedSequence.unique().tolist())
        ledger.warn(f"These are left as they were, and marked 'not curated' in peaks.csv: {names}.")


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _advise_on_alignment(study: Study, curation: CurationOutcome, ledger: Ledger) -> None:
    unaligned = np.isnan(curation.calibration.alignment.spread_min)
    loose = study.runs.ReplicateName[unaligned].unique().tolist()
    if len(study.runs) == 1:
        ledger.note("There is one run, so no other informs its peaks or its scores.")
    elif loose:
        names = _some(loose)
        ledger.note(
            f"These replicates share too few clear peaks with others to be aligned: {names}."
        )


def _advise_on_edits(study: Study, curation: CurationOutcome, ledger: Ledger) -> None:
    """Suitability, unlike the classifier's score, follows the flags and the boundaries."""
    rows = study.transitions.drop_duplicates(["analyte", "transition"])
    is_decoy = study.partition.identities.is_decoy
    edits = {
        "quantitative transitions": np.bincount(rows.analyte, rows.Quantitative),
        "library intensities": np.bincount(rows.analyte, rows.LibraryIntensity > 0) > 0,
        "peaks set by hand": curation.has_manual_peaks.astype(int),
    }
    names = [name for name, own in edits.items() if differs(own[~is_decoy], own[is_decoy])]
    if names and curation.cutoff and curation.cutoff.has_q_values:
        say = ledger.note if curation.is_scored else ledger.warn  # else the verdicts rest on it
        say(
            "SuitabilityQValue cannot be trusted, as targets and decoys differ in their "
            f"{' and '.join(names)}. The QValue that Run and Score give allows for that."
        )


def _advise_on_decoys(study: Study, curation: CurationOutcome, ledger: Ledger) -> None:
    assert curation.cutoff
    settings, rate = curation.settings, f"{100 * curation.settings.fdr:g}%"
    fixed = f"Suitable means passing the gates with a score of {settings.min_score:g} or more."
    if not study.transitions.IsDecoy.any():
        ledger.note(f"There are no decoys, so there are no q-values. {fixed} {ADD_DECOYS}.")
    elif not curation.cutoff.has_q_values:
        ledger.warn(
            f"The decoys have no peaks, so there are no q-values. {fixed} {REIMPORT_DECOYS}."
        )
    elif not curation.cutoff.from_decoys:
        found = curation.cutoff.estimated_fdr
        ledger.note(
            f"There are too few good measurements or decoys to show an FDR of {rate}. {fixed}"
            + (f" The decoys put the FDR of that set at up to {found:.1%}." if found >= 0 else "")
        )
    elif np.isnan(curation.cutoff.score):
        ledger.warn(
            f"Decoys score too well to reach an FDR of {rate}, so nothing is suitable. "
            "See SuitabilityQValue in peaks.csv, or raise the setting fdr."
        )
