"""What scoring needs from the user and tells them, whether from chromatograms or from features."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Records
from dia_plugins.data.columns import ENTRAPMENT, names_of
from dia_plugins.data.identities import Identities
from dia_plugins.scoring.classifier import Classifier
from dia_plugins.scoring.fdr import PEAK_LEVELS, Assessment, UsedPi0
from dia_plugins.scoring.model import Model
from dia_plugins.scoring.qvalues import check_entrapment
from dia_plugins.scoring.settings import ScoringSettings
from skyline_tool.commands.advice import scoring as advice
from skyline_tool.commands.steps.job import Job
from skyline_tool.errors import InputError
from skyline_tool.formats.model import load_model, save_model
from skyline_tool.formats.paths import AnyPath
from skyline_tool.ledger import Record, Urgent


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
    warnings = list(advice.distrust(assessment.balances, settings.fdr))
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
        *advice.corrections(assessment.balances),
        *advice.on_classifier(classifier, settings),
        *advice.on_detection(peaks, assessment, settings),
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
