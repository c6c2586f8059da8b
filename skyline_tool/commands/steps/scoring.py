"""Score a study, from its chromatograms or from features, and say what its q-values are worth."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Records
from dia_plugins.data.columns import ENTRAPMENT, names_of
from dia_plugins.data.identities import Identities
from dia_plugins.scoring.balance import Balance
from dia_plugins.scoring.chromatograms import Scorer
from dia_plugins.scoring.classifier import Classifier
from dia_plugins.scoring.fdr import PEAK_LEVELS, Assessment, UsedPi0
from dia_plugins.scoring.features import CHROMATOGRAM_FEATURES, RETIRED_FEATURES
from dia_plugins.scoring.model import Model
from dia_plugins.scoring.qvalues import check_entrapment
from dia_plugins.scoring.settings import ScoringSettings
from skyline_tool.commands.steps.curation import Analysis
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.unmarked_decoys import ADD_DECOYS, REIMPORT_DECOYS, false_decoys
from skyline_tool.errors import InputError
from skyline_tool.formats.model import load_model, save_model
from skyline_tool.formats.paths import AnyPath
from skyline_tool.formats.skyline.identities import are_intact
from skyline_tool.ledger import Record, Urgent
from skyline_tool.store.study import Study

_WHY_SIMPLER = {
    "fixed": "too few decoys or targets to train a classifier, so a fixed score is used. A model "
    "saved from a larger study of the same kind can be given to `run` and `score` with --model",
    "linear": "too few decoys to train networks, so a regularised linear classifier is used",
    "trees": "too few decoys to train networks, so boosted trees on a linear score are used",
}
_NEW_DECOYS = "Make new decoys from the targets as they are now, and re-import the runs."


@dataclass(frozen=True)
class ScoringRequest:
    settings: ScoringSettings
    model_path: Path | None
    model: Model | None
    entrapment: re.Pattern[str] | None

    @classmethod
    def of(cls, job: Job, model: AnyPath | None, entrapment: str | None) -> "ScoringRequest":
        settings, path = job.settings("scoring", ScoringSettings), Path(model) if model else None
        job.check_device(settings.device)
        try:
            pattern = re.compile(entrapment) if entrapment else None
        except re.error as error:
            cause = f"{entrapment!r} is not a regular expression ({error})"
            raise InputError(
                "Options", cause, "Give part of the protein names, like _ARATH", "entrapment"
            ) from None
        return cls(settings, path, load_model(path) if path else None, pattern)

    def check_model(self, names: Sequence[str]) -> None:
        if (
            self.model
            and self.model_path
            and (missing := set(self.model.scaling.names) - set(names))
        ):
            cause = f"was trained on features that this input lacks, such as {min(missing)}"
            raise InputError(
                self.model_path, cause, "Use a model trained on the same kind of input"
            )

    def is_entrapment(self, identities: Identities) -> Bools:
        """A peptide that also stands under another protein is not foreign."""
        search = self.entrapment.search if self.entrapment else lambda _: None
        return (
            np.array([all(map(search, own)) for own in identities.proteins]) & ~identities.is_decoy
        )

    def check_entrapment_pattern(self, identities: Identities) -> None:
        if self.entrapment and not self.is_entrapment(identities).any():
            cause = f"{self.entrapment.pattern!r} matches no target protein"
            raise InputError(
                "Options", cause, "Give part of the foreign proteins' names", "entrapment"
            )


def report_scoring(
    job: Job,
    request: ScoringRequest,
    classifier: Classifier,
    assessment: Assessment,
    runs: pd.DataFrame,
) -> None:
    """Notes, counts, the model, pi0 and the entrapment check. `runs` is indexed by number."""
    settings, peaks = request.settings, assessment.target_peaks()
    precursors = assessment.target_precursors()
    peptides = assessment.identities.peptide[precursors["analyte"]]
    warnings = list(_distrust(assessment.balances, settings.fdr))
    job.record["scoring"] = {
        "classifier": classifier.kind,
        "targets_by_classifier": classifier.found,
        "target_peaks_at_fdr": int((peaks["q"] <= settings.fdr).sum()),
        "target_peaks_detected": int(peaks["detected"].sum()),
        "target_precursors_at_fdr": int((precursors["q"] <= settings.fdr).sum()),
        "target_peptides_at_fdr": len(set(peptides[precursors["peptide_q"] <= settings.fdr])),
        "target_peaks_undecided": int(peaks["undecided"].sum()),
        "pi0": _summed_up(assessment.pi0),
        "warnings": warnings,
    }
    job.ledger.skip(
        "peaks given the lowest score: they borrow another's fragments",
        int(assessment.confidence["has_shared_fragments"].sum()),
    )
    for note in (
        *map(Urgent, warnings),
        *corrections(assessment.balances),
        *_on_classifier(classifier, settings),
        *_on_detection(peaks, assessment, settings),
    ):
        job.ledger.note(note)
    save_model(classifier.model, job.folder.staged / "model.json")
    pi0 = pd.DataFrame(
        assessment.pi0, columns=["IsotopeLabelType", "Level", "run", "Pi0", "IsFloor"]
    )
    job.write_table("pi0", pi0.join(runs[["ReplicateName", "FileName"]], "run").round(6))
    if request.entrapment:
        is_foreign = request.is_entrapment(assessment.identities)
        _check_entrapment(job, is_foreign, {"run": peaks, "study": precursors}, settings.fdr)


def _summed_up(used: list[UsedPi0]) -> list[Record]:
    """For peaks, the median of the runs. The other levels are those over the study."""
    table = pd.DataFrame(used, columns=UsedPi0._fields)
    table = table[(table.run < 0) | table.level.isin(PEAK_LEVELS)]
    return [
        {"label": label, "level": level, "value": round(float(own.value.median()), 4)}
        | {"estimates": len(own), "at_floor": int(own.is_floor.sum())}
        for (label, level), own in table.groupby(["label", "level"])
    ]


def _check_entrapment(job: Job, is_foreign: Bools, levels: dict[str, Records], fdr: float) -> None:
    checks = [
        {"level": level}
        | check_entrapment(rows["q"], is_foreign[rows["analyte"]], nominal)._asdict()
        for level, rows in levels.items()
        for nominal in sorted({fdr, 0.01, 0.05})
    ]
    job.record["scoring"]["entrapment"] = checks
    table = pd.DataFrame(checks).set_axis(names_of(ENTRAPMENT), axis=1)
    job.write_table("entrapment", table)


def lack_of_decoys(job: Job, study: Study, request: ScoringRequest) -> InputError | None:
    """Why the study cannot be scored, if it cannot."""
    identities, path = study.partition.identities, job.paths[0]
    request.check_entrapment_pattern(identities)
    measured = identities.is_decoy[study.is_measured]
    if request.model or (measured.any() and not measured.all()):
        return None
    if measured.all():
        return InputError(path, "has no targets with chromatograms", "Export the whole document")
    if identities.is_decoy.any():
        return InputError(path, "its decoys have no chromatograms", REIMPORT_DECOYS)
    remedy = false_decoys(study.transitions) or ADD_DECOYS
    return InputError(path, "has no decoys, so there can be no q-values", remedy)


def score_study(job: Job, analysis: Analysis, request: ScoringRequest, overrule: bool) -> Analysis:
    """With `overrule`, even a peak that curation has found may move."""
    study, identities = analysis.study, analysis.study.partition.identities
    request.check_model((*CHROMATOGRAM_FEATURES, *RETIRED_FEATURES))
    if request.model and set(request.model.scaling.names) & set(RETIRED_FEATURES):
        job.ledger.note(
            "The model also weighs features of the assay itself, which can give the label away. "
            "They are left out; a newly trained model will find more."
        )
    given = analysis.findings, analysis.calibration, request.settings
    scorer = Scorer(*given, overrule, request.model, study.from_raw_runs)
    scoring = scorer.score(study.partition)
    if request.settings.remove_borrowers and study.transitions.ProductMz.isna().all():
        job.ledger.note("There are no m/z values, so borrowed signal cannot be recognised.")
    report_scoring(job, request, scoring.classifier, scoring.assessment, study.runs)
    for note in _on_matching(scoring.reduced):
        job.ledger.note(note)
    for note in _on_shifted_decoys(study.transitions, identities):
        job.ledger.warn(note)
        job.record["scoring"]["warnings"].append(note)
    return replace(analysis, findings=scoring.findings)


def _distrust(balances: list[Balance], fdr: float) -> Iterator[str]:
    """Were the targets that no decoy is like all false, they alone would exceed the FDR."""
    for one in balances:
        targets = len(one.comparison.targets)
        if names := [name for name, count in one.unmatched.items() if count > fdr * targets]:
            which = f"{one.comparison.label} targets".strip()
            yield (
                f"The q-values of the {targets:,} {which} cannot be trusted. For "
                f"{max(one.unmatched.values()):,} of them, too few decoys are alike in: "
                f"{', '.join(names)}. {_NEW_DECOYS}"
            )


def _on_shifted_decoys(transitions: pd.DataFrame, identities: Identities) -> Iterator[str]:
    has_fragments = np.bincount(transitions.analyte, ~are_intact(transitions.FragmentIon))
    if count := int((identities.is_shifted & (has_fragments == 0)).sum()):
        yield (
            f"The q-values cannot be trusted: {count:,} decoys have only MS1 traces, at a shifted "
            "m/z. Other peptides disturb a target's m/z more often than that. Add fragments."
        )


def _on_matching(reduced: dict[str, int]) -> Iterator[str]:
    if reduced:
        parts = ", ".join(f"{what} ({count:,})" for what, count in reduced.items())
        yield (
            "Targets and decoys do not have the same assays. To compare them fairly, some "
            f"precursors are scored with fewer of these than they have: {parts}."
        )


def corrections(balances: list[Balance]) -> Iterator[str]:
    if differing := sorted({name for one in balances for name in one.differing}):
        yield f"Decoys are weighted, as they differ from the targets in: {', '.join(differing)}."
    for comparison in (one.comparison for one in balances):
        if len(comparison.targets) and not comparison.has_own_decoys:
            yield f"The label {comparison.label} has too few decoys, so those of all labels serve."


def _on_classifier(result: Classifier, settings: ScoringSettings) -> Iterator[str]:
    if result.kind in _WHY_SIMPLER and settings.classifier != result.kind:
        yield f"There are {_WHY_SIMPLER[result.kind]}."
    if result.lopsided:
        yield (
            "These features are left out, as targets and decoys do not have them alike and they "
            f"would give the label away: {', '.join(result.lopsided)}."
        )
    if not settings.cross_validate:
        yield Urgent("Cross-validation is off, so the q-values may be too low.")


def _on_detection(
    targets: Records, assessment: Assessment, settings: ScoringSettings
) -> Iterator[str]:
    """`targets` are the assessment's target peaks."""
    rate = f"{100 * settings.fdr:g}%"
    q, is_detected = targets["q"], targets["detected"]
    if np.isnan(q).all():
        yield Urgent("There are no decoys with peaks, so there are scores but no q-values.")
        return
    if undecided := int(targets["undecided"].sum()):
        yield Urgent(
            f"The decoys cannot show an FDR of {rate}: they are too few, or some score like true "
            f"peaks. So {undecided:,} peaks can be judged by their shape alone, with an unknown "
            "error rate. `run` does that, and `score` leaves them not usable."
        )
    elif not is_detected.any():
        yield Urgent(f"No peak reaches an FDR of {rate}; the lowest q-value is {np.nanmin(q):.3f}.")
    if assessment.few_proteins:
        yield (
            f"The proteins are too few to show an FDR of {rate} among them, so each is quantified "
            "from its usable peaks, whatever its ProteinQValue."
        )
