"""Normalize each fraction of a study as its design allows: first the runs, then the batches."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.mapping import Mapper, map_in_turn
from dia_plugins.normalization.batch_model import run_levels
from dia_plugins.normalization.batches import (
    BATCHES,
    DRIFT,
    correct,
    only_technical,
    without_batches,
)
from dia_plugins.normalization.design import in_several_batches
from dia_plugins.normalization.ions import IonAreas, ions_of
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.support import has_no_signal, normalize_as_supported
from skyline_tool.commands.steps import normalize_input as given
from skyline_tool.commands.steps.design import (
    Batching,
    batching_of,
    design_of,
    in_whole_batches,
    low_groups,
    with_checked_controls,
    with_roles,
)
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.normalize_output import (
    LOW_GROUP,
    NO_SIGNAL,
    UNKNOWN_SAMPLES,
    Diagnostics,
    NormalizedFraction,
)
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.formats.skyline.runs import BLANK, STANDARD


def fit_normalization(
    job: Job, settings: NormalizationSettings, areas: Areas, map_runs: Mapper = map_in_turn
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
    map_runs: Mapper

    def fit(self, runs: pd.DataFrame) -> NormalizedFraction:
        """`runs` are those of one fraction, under their numbers in the study."""
        settings, precursors, path = self.settings, self.areas.precursors, self.job.paths[0]
        ions, named, runs = self._ions(runs)
        base = given.base_run(runs, ions, self.base_replicate, path)
        reason = ""
        if named is None and not settings.asks_for_scaling and ions.trusted.any(1).sum() > 1:
            # Samples that are read from a curve must stay on the scale of its standards.
            is_wanted = self.job.command == "normalize" and not runs.Role.eq(STANDARD).any()
            reason = given.reason_not_to_scale(precursors, ions, is_wanted)
        used = settings.model_copy(update={"method": "none"}) if reason else settings
        is_off = settings.method == "none" or reason == given.HAS_STANDARDS
        corrects = settings.asks_for_batches or not is_off
        if corrects:
            is_scaled = used.method != "none"
            logs = ions.logs - is_scaled * run_levels(ions.logs, ions.trusted)[:, None]
            runs = with_checked_controls(runs, logs, ions.trusted, settings)
        if used.method != "none" and named is None:
            is_low = low_groups(runs, run_levels(ions.logs, ions.trusted))
            is_low &= base is None or not is_low[base]
            ions.leave_out(is_low)
            runs = runs.assign(left_raw=runs.left_raw.mask(is_low, LOW_GROUP))
        batching = self._batching(runs, ions) if corrects else Batching(False)
        # Batch effects would pass for changes and for noise, and so hide each run's own bias.
        level = without_batches(ions, design_of(runs)) if batching.wanted else ions
        scaled = normalize_as_supported(level, used, named, base, map_runs=self.map_runs)
        scaled.reference.ions = ions
        runs = runs.assign(Normalized=[bias.ions > 0 for bias in scaled.biases])
        outcome = NormalizedFraction(
            runs, scaled, scaled, named, reason, batch_warning=batching.warning
        )
        return self._corrected(outcome, batching) if corrects else outcome

    def _ions(self, runs: pd.DataFrame) -> tuple[IonAreas, Bools | None, pd.DataFrame]:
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

    def _batching(self, runs: pd.DataFrame, ions: IonAreas) -> Batching:
        batching = batching_of(runs.loc[np.any(ions.trusted, 1)], self.settings, self.job.paths[0])
        is_open = batching.wanted or batching.is_in_doubt
        if is_open and not in_several_batches(ions.trusted, design_of(runs).batch).any():
            return Batching(False, "The batches share no usable precursor, and are not corrected.")
        return batching

    def _corrected(self, outcome: NormalizedFraction, batching: Batching) -> NormalizedFraction:
        """Of the runs that were scaled; or if none was, of all that have peaks."""
        scaled, runs = outcome.scaled, outcome.runs.reset_index(drop=True)
        ions = scaled.reference.ions
        offered = runs.loc[runs.Normalized if runs.Normalized.any() else np.any(ions.trusted, 1)]
        if not len(whole := in_whole_batches(offered)):
            return outcome
        own, design = whole.index.to_numpy(), design_of(whole)
        has_drift = self.settings.drift and whole.hours.count() > 0
        shown = {BATCHES: batching.wanted, DRIFT: has_drift and design.shows_drift}
        sure = {step for step, is_shown in shown.items() if is_shown}
        possible = {BATCHES: batching.is_in_doubt, DRIFT: has_drift}
        tried = sure | {step for step, may in possible.items() if may and design.is_cohort}
        if not tried:
            return outcome
        fit = partial(correct, (ions.logs - scaled.log_bias)[own], ions.trusted[own], design)
        correction = fit(sure)
        if tried != sure and (more := only_technical(fit(tried), correction, ions.protein)):
            correction, outcome = more, outcome._replace(batch_warning=UNKNOWN_SAMPLES)
        if len(correction.location):
            is_left = ions.trusted.any(0) & ~correction.location.any(0)
            why = "their peaks cannot tell batch from condition"
            self.job.ledger.skip(f"precursors not corrected for batch: {why}", int(is_left.sum()))
        log_bias, is_normalized = scaled.log_bias.copy(), runs.Normalized.to_numpy(copy=True)
        log_bias[own] += correction.log_bias
        is_normalized[own] |= any(check.kept for check in correction.checks)
        return outcome._replace(
            runs=outcome.runs.assign(
                Normalized=is_normalized, in_small_batch=runs.index.isin(offered.index.drop(own))
            ),
            final=replace(scaled, log_bias=log_bias),
            correction=correction,
            batches=whole.Batch.groupby(design.batch).first().tolist(),
        )
