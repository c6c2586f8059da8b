"""What scoring needs from the user and tells them, whether from chromatograms or from features."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools
from dia_plugins.confidence.entrapment import check_entrapment
from dia_plugins.identities import Identities
from dia_plugins.scoring.classify import Classification
from dia_plugins.scoring.confidence import PEAK_LEVELS, Assessment, Places, UsedPi0
from dia_plugins.scoring.model import Model
from dia_plugins.scoring.settings import ScoringSettings
from skyline_tool.advice import scoring as advice
from skyline_tool.errors import InputError
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.model import load_model, save_model
from skyline_tool.formats.paths import AnyPath
from skyline_tool.ledger import Record
from skyline_tool.stages.job import Job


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
        if path and path.resolve() == job.folder.path / "model.json":
            raise InputError(
                path, "would be lost with the earlier results", "Choose another folder with --out"
            )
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
    result: Classification,
    assessment: Assessment,
    judged: tuple[Places, Identities],
) -> None:
    """Notes, counts, the model and the entrapment check."""
    (places, identities), settings, confidence = judged, request.settings, assessment.confidence
    targets = pd.DataFrame(confidence).assign(analyte=places.analyte, precursor=places.precursor)
    targets = targets[~identities.is_decoy[places.analyte]]
    precursors = targets.drop_duplicates("precursor")
    peptides = identities.peptide[targets.analyte[targets.peptide_q <= settings.fdr]]
    warnings = list(advice.distrust(assessment.balances, settings.fdr))
    job.record["scoring"] = {
        "classifier": result.classifier,
        "targets_by_classifier": result.found,
        "target_peaks_at_fdr": int((targets.run_q <= settings.fdr).sum()),
        "target_peaks_detected": int(targets.detected.sum()),
        "target_precursors_at_fdr": int((precursors.study_q <= settings.fdr).sum()),
        "target_peptides_at_fdr": len(set(peptides)),
        "pi0": _summed_up(assessment.pi0),
        "warnings": warnings,
    }
    job.ledger.skip(
        "peaks given the lowest score: they borrow another's fragments",
        int(confidence["borrows"].sum()),
    )
    for note in (
        *warnings,
        *advice.corrections(assessment.balances),
        *advice.on_classifier(result, settings),
        *advice.on_detection(targets, assessment, settings),
    ):
        job.ledger.note(note)
    save_model(result.model, job.folder.staged / "model.json")
    if request.entrapment:
        _check_entrapment(job, request.is_entrapment(identities), targets, settings.fdr)


def write_pi0(job: Job, used: list[UsedPi0], runs: pd.DataFrame) -> None:
    """`runs` is indexed by the run's number."""
    table = pd.DataFrame(used, columns=["IsotopeLabelType", "Level", "run", "Pi0", "IsFloor"])
    table = table.join(runs[["ReplicateName", "FileName"]], "run").round(6)
    columns = ["IsotopeLabelType", "Level", "ReplicateName", "FileName", "Pi0", "IsFloor"]
    write_table(table[columns], job.folder.staged / "tables/pi0.csv")


def _summed_up(used: list[UsedPi0]) -> list[Record]:
    """For peaks, the median of the runs. The other levels are those over the study."""
    table = pd.DataFrame(used, columns=UsedPi0._fields)
    table = table[(table.run < 0) | table.level.isin(PEAK_LEVELS)]
    return [
        {"label": label, "level": level, "value": round(float(own.value.median()), 4)}
        | {"estimates": len(own), "at_floor": int(own.is_floor.sum())}
        for (label, level), own in table.groupby(["label", "level"])
    ]


def _check_entrapment(job: Job, is_foreign: Bools, targets: pd.DataFrame, fdr: float) -> None:
    precursors = targets.drop_duplicates("precursor")
    checks = [
        {"level": level}
        | check_entrapment(q.to_numpy(), is_foreign[rows.analyte], nominal)._asdict()
        for level, rows, q in (
            ("run", targets, targets.run_q),
            ("study", precursors, precursors.study_q),
        )
        for nominal in sorted({fdr, 0.01, 0.05})
    ]
    job.record["scoring"]["entrapment"] = checks
    headers = ["Level", "NominalFDR", "Accepted", "Entrapped", "EntrapmentFDR"]
    table = pd.DataFrame(checks).set_axis(headers, axis=1)
    write_table(table, job.folder.staged / "tables/entrapment.csv")
