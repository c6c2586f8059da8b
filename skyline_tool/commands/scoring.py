"""What scoring needs from the user and tells them, whether from chromatograms or from features."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Ints, Records
from dia_plugins.identities import Identities
from dia_plugins.scoring.classify import Classification
from dia_plugins.scoring.confidence import check_entrapment
from dia_plugins.scoring.model import Model
from dia_plugins.scoring.settings import ScoringSettings
from skyline_tool.api import AnyPath
from skyline_tool.commands.job import Job
from skyline_tool.errors import InputError
from skyline_tool.model_file import load_model, save_model
from skyline_tool.writing.text import write_table

_WHY_SIMPLER = {
    "fixed": "too few decoys or targets to train a classifier, so a fixed score is used. A model "
    "saved from a larger study of the same kind can be given with --model",
    "linear": "too few decoys to train networks, so a regularised linear classifier is used",
}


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
    confidence: Records,
    analyte: Ints,
    label: Ints,
    identities: Identities,
) -> None:
    """Notes, counts, the model and the entrapment check. The arrays have one row per peak."""
    fdr, is_target = request.settings.fdr, ~identities.is_decoy[analyte]
    targets = pd.DataFrame(confidence).assign(analyte=analyte, label=label)[is_target]
    precursors = targets.drop_duplicates(["analyte", "label"])
    job.record["scoring"] = {
        "classifier": result.choice.classifier,
        "targets_by_classifier": result.found,
        "target_peaks_at_fdr": int((targets.run_q <= fdr).sum()),
        "target_peaks_detected": int(targets.detected.sum()),
        "target_precursors_at_fdr": int((precursors.study_q <= fdr).sum()),
        "target_peptides_at_fdr": len(
            set(identities.peptide[targets.analyte[targets.peptide_q <= fdr]])
        ),
    }
    job.ledger.skip(
        "peaks given the lowest score: they borrow another's fragments",
        int(confidence["borrows"].sum()),
    )
    _note_limits(job, request, result, targets)
    if result.model:
        save_model(result.model, job.folder.staged / "model.json")
    if request.entrapment:
        is_foreign = request.is_entrapment(identities)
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
        write_table(
            pd.DataFrame(checks).set_axis(headers, axis=1),
            job.folder.staged / "tables/entrapment.csv",
        )


def _note_limits(
    job: Job, request: ScoringRequest, result: Classification, targets: pd.DataFrame
) -> None:
    asked, rate = request.settings.classifier, f"{100 * request.settings.fdr:g}%"
    reached = next((name for name in ("networks", "linear", "fixed") if name in result.found), "")
    if reached in _WHY_SIMPLER and asked != reached:
        job.ledger.note(f"There are {_WHY_SIMPLER[reached]}.")
    if reached and reached != result.choice.classifier:
        used = result.choice.classifier
        job.ledger.note(f"A simpler score ({used}) did better than the {reached} one, and is used.")
    if result.lopsided:
        job.ledger.note(
            "These features are left out, as targets and decoys do not have them alike and they "
            f"would give the label away: {', '.join(result.lopsided)}."
        )
    if not request.settings.cross_validate:
        job.ledger.note("Cross-validation is off, so the q-values may be too low.")
    if targets.run_q.isna().all():
        job.ledger.note("There are no decoys with peaks, so there are scores but no q-values.")
    elif lenient := int((targets.detected & (targets.run_q > request.settings.fdr)).sum()):
        highest = targets.run_q[targets.detected].max()
        job.ledger.note(
            f"Some runs have too few targets to show an FDR of {rate}. There, Detected means above "
            f"every decoy: {lenient:,} peaks, with q-values up to {highest:.3f}."
        )
    elif not targets.detected.any():
        job.ledger.note(
            f"No peak reaches an FDR of {rate}; the lowest q-value is {targets.run_q.min():.3f}."
        )
