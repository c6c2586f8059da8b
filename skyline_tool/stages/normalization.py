"""Normalize each fraction of a study as its design allows: first the runs, then the batches."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Floats
from dia_plugins.mapping import MapAnalytes, map_in_turn
from dia_plugins.normalization.batches import Steps, correct
from dia_plugins.normalization.design import in_several_batches
from dia_plugins.normalization.ions import Ions, ions_of
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.support import has_no_signal, normalize_as_supported
from skyline_tool.advice.normalization import HAS_STANDARDS, NO_SIGNAL, Outcome
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.formats.skyline.runs import BLANK, STANDARD
from skyline_tool.stages import normalize_input as given
from skyline_tool.stages.design import Batching, batching_of, design_of, with_roles
from skyline_tool.stages.job import Job
from skyline_tool.stages.normalize_output import Diagnostics


def fit_normalization(
    job: Job, settings: NormalizationSettings, areas: Areas, map_runs: MapAnalytes = map_in_turn
) -> tuple[Floats, Bools]:
    """The (run, analyte) log2 bias, and which runs have one. Writes the diagnostics and adds to
    the record. `map_runs` may use workers."""
    runs = with_roles(areas.runs, settings)
    base = given.base_replicate(runs, settings.base_run, job.paths[0])
    given.note_unknown_masses(areas.precursors, job.ledger)
    fitter = _Fitter(job, settings, areas, base, map_runs)
    diagnostics = Diagnostics(job, settings, areas, map_runs)
    log_bias = np.zeros((len(runs), areas.precursors.analyte.max() + 1), np.float32)
    is_normalized = np.zeros(len(runs), bool)
    with job.progress.task("Normalizing", 2 * len(runs)) as advance:
        for _, own in runs.groupby("fraction"):
            outcome = fitter.fit(own)
            log_bias[own.index], is_normalized[own.index] = (
                outcome.final.log_bias,
                outcome.runs.Normalized,
            )
            advance(len(own))
            diagnostics.add(outcome)
            advance(len(own))
    diagnostics.write()
    return log_bias, is_normalized


@dataclass(frozen=True)
class _Fitter:
    job: Job
    settings: NormalizationSettings
    areas: Areas
    base_replicate: int | None
    map_runs: MapAnalytes

    def fit(self, runs: pd.DataFrame) -> Outcome:
        """`runs` are those of one fraction, under their numbers in the study."""
        settings, precursors, path = self.settings, self.areas.precursors, self.job.paths[0]
        ions, named, runs = self._ions(runs)
        base = given.base_run(runs, ions, self.base_replicate, path)
        reason = ""
        if named is None and not settings.asks_for_scaling and ions.trusted.any(1).sum() > 1:
            reason = given.reason_not_to_scale(precursors, ions, self.job.command == "normalize")
        used = settings.model_copy(update={"method": "none"}) if reason else settings
        scaled = normalize_as_supported(ions, used, named, base, map_runs=self.map_runs)
        is_scaled = np.array([bias.ions > 0 for bias in scaled.biases])
        outcome = Outcome(runs.assign(Normalized=is_scaled), scaled, scaled, named, reason)
        is_off = settings.method == "none" or reason == HAS_STANDARDS
        if is_off and not settings.asks_for_batches:
            return outcome
        return self._with_batches(
            outcome, is_scaled if is_scaled.any() else np.any(ions.trusted, 1)
        )

    def _ions(self, runs: pd.DataFrame) -> tuple[Ions, Bools | None, pd.DataFrame]:
        """Those named as unchanged; and the runs, with why each is `left_raw`."""
        job, precursors = self.job, self.areas.precursors
        is_typed = runs.Role.isin((BLANK, STANDARD)).to_numpy()
        ions = ions_of(
            self.areas, runs.index.to_numpy(), is_typed, self.settings.unchanged == "heavy"
        )
        named = given.named_ions(precursors, ions, self.settings, job.paths[0], job.ledger)
        is_target = ~precursors.drop_duplicates("analyte").IsDecoy.to_numpy(bool)
        unusable = (np.isfinite(ions.logs) & ~ions.trusted).sum(0)[is_target].sum()
        job.ledger.skip("peaks not fitted in normalization: not usable", int(unusable))
        is_empty = has_no_signal(ions, is_target if named is None else named)
        ions.leave_out(is_empty)
        left_raw = runs.Role.where(is_typed, "").mask(is_empty, NO_SIGNAL)
        return ions, named, runs.assign(left_raw=left_raw)

    def _with_batches(self, outcome: Outcome, is_fitted: Bools) -> Outcome:
        runs, scaled = outcome.runs[is_fitted], outcome.scaled
        batching, design = batching_of(runs, self.settings, self.job.paths[0]), design_of(runs)
        ions = scaled.reference.ions
        if batching.wanted and not in_several_batches(ions.trusted[is_fitted], design.batch).any():
            batching = Batching(
                False, "The batches share no usable precursor, and are not corrected."
            )
        has_order = bool((design.is_control & np.isfinite(design.hours)).any())
        steps = Steps(batching.wanted, self.settings.drift and has_order)
        if not any(steps):
            return outcome._replace(batch_warning=batching.warning)
        logs = (ions.logs - scaled.log_bias)[is_fitted]
        correction = correct(logs, ions.trusted[is_fitted], design, steps)
        if len(correction.location):
            is_left = ions.trusted.any(0) & ~correction.location.any(0)
            why = "their peaks cannot tell batch from condition"
            self.job.ledger.skip(f"precursors not corrected for batch: {why}", int(is_left.sum()))
        log_bias, is_normalized = (
            scaled.log_bias.copy(),
            outcome.runs.Normalized.to_numpy(copy=True),
        )
        log_bias[is_fitted] += correction.log_bias
        is_normalized[is_fitted] |= any(check.kept for check in correction.checks)
        return outcome._replace(
            runs=outcome.runs.assign(Normalized=is_normalized),
            final=replace(scaled, log_bias=log_bias),
            correction=correction,
            batch_warning=batching.warning,
        )
