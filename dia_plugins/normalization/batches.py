"""Correct batches and drift, and keep each step only if runs that it did not see allow it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Floats, Ints, medians_by
from dia_plugins.data.compiled import finite_median
from dia_plugins.normalization import tuning
from dia_plugins.normalization.batch_model import fit_effects, run_levels
from dia_plugins.normalization.design import Design, scales_of
from dia_plugins.normalization.diagnostics import pooled_cvs
from dia_plugins.normalization.ions import IonAreas

BATCHES, SCALES, DRIFT = "batches", "scales", "drift"


class Check(NamedTuple):
    """The median CV of held-out runs without and with one step; NaN if none can judge it.

    They are so many `controls`, or if that is 0, the samples within their conditions.
    """

    step: str
    controls: int
    cv_without: float
    cv_with: float
    kept: bool


class Correction(NamedTuple):
    log_bias: Floats  # (run, ion)
    location: Floats  # (batch, ion); no rows if batches were left alone
    scale: Floats  # (batch,)
    checks: list[Check]


class _Batched(NamedTuple):
    logs: Floats
    trusted: Bools
    design: Design

    def fit(self, steps: set[str]) -> Correction:
        (logs, trusted, design), batch = self, self.design.batch
        log_bias, scale = np.zeros(logs.shape, np.float32), np.ones(batch.max() + 1)
        if SCALES in steps:
            scale = scales_of(logs, trusted, design)
            apart = logs - medians_by(batch, np.where(trusted, logs, np.nan))[batch]
            log_bias += np.nan_to_num(apart) * (1 - 1 / scale[batch, None])
        if not steps:
            return Correction(log_bias, log_bias[:0], scale, [])
        shift, drift = fit_effects(logs - log_bias, trusted, design)
        if DRIFT in steps:
            log_bias += drift
        if BATCHES in steps:
            log_bias += shift.astype(np.float32)[batch]
        return Correction(log_bias, shift if BATCHES in steps else shift[:0], scale, [])

    def held_out_cv(self, steps: set[str], judges: Bools) -> float:
        """Each judge is corrected as any sample is, by a fit that lacks it."""
        logs, design = self.logs.copy(), self.design
        order = np.lexsort((design.hours, design.batch))
        runs, together = (
            order[judges[order]],
            1 if design.is_control[judges].any() else tuning.HELD_OUT_IN_A_ROW,
        )
        fold = np.full(len(order), -1)
        fold[runs] = np.arange(len(runs)) // together % tuning.JUDGING_FOLDS
        for out in fold == np.arange(fold.max() + 1)[:, None]:
            others = self._replace(trusted=self.trusted & ~out[:, None])
            logs[out] -= others.fit(steps).log_bias[out]
        return finite_median(pooled_cvs(logs, self.trusted, np.where(judges, design.group, -1)))


def correct(logs: Floats, trusted: Bools, design: Design, wanted: set[str]) -> Correction:
    """Of normalized logs. Batches are shifted unless that harms; any other step must help."""
    measured = np.flatnonzero(trusted.sum(0) > 1)
    ions = measured[:: len(measured) // tuning.JUDGED_IONS + 1]
    trial, kept, checks = _Batched(logs[:, ions], trusted[:, ions], design), set[str](), []
    if BATCHES in wanted and (scales_of(logs, trusted, design) != 1).any():
        wanted = wanted | {SCALES}
    for step in (step for step in (BATCHES, SCALES, DRIFT) if step in wanted):
        if step == SCALES and BATCHES not in kept:
            continue
        judges, cvs = _judges(design, step), (np.nan, np.nan)
        if judges.any():
            cvs = trial.held_out_cv(kept, judges), trial.held_out_cv(kept | {step}, judges)
        helps = not cvs[1] > cvs[0] if step == BATCHES else cvs[1] < tuning.WORTH * cvs[0]
        kept |= {step} if helps else set()
        if helps or abs(cvs[1] - cvs[0]) > 0:  # else the batches are too short for any drift
            checks.append(Check(step, int((judges & design.is_control).sum()), *cvs, helps))
    return _Batched(logs, trusted, design).fit(kept)._replace(checks=checks)


def _judges(design: Design, step: str) -> Bools:
    """The QCs of a material that has enough; else such reference samples; else, of drift, the
    samples."""
    can_judge = design.is_control & np.isfinite(design.hours) if step == DRIFT else design.bridges
    material = np.where(can_judge, design.material, -1)
    number, sizes = np.unique(material, return_inverse=True, return_counts=True)[1:]
    enough = can_judge & (
        sizes[number] >= (tuning.MIN_DRIFT_CONTROLS if step == DRIFT else tuning.MIN_JUDGES)
    )
    if (qcs := enough & ~design.is_reference).any():
        return qcs
    return enough if enough.any() or step != DRIFT else ~design.is_control & (design.group >= 0)


def only_technical(full: Correction, sure: Correction, protein: Ints) -> Correction | None:
    """What `full` adds to `sure` rests on unknown samples, whose order may follow their biology.

    A protein's peptides share a real change, but each drifts in its own way. So their disagreement
    is the size of technical effects, and an ion or protein that moves far more is spared.
    None if too few proteins have several ions, or too many would have to be spared.
    """
    runs = slice(None, None, len(full.log_bias) // tuning.JUDGED_IONS + 1)
    bias, group = full.log_bias[runs] - sure.log_bias[runs], pd.factorize(protein)[0]
    size = np.bincount(group, is_moved := bias.any(0))[group]
    if (has_siblings := is_moved & (size > 1)).sum() < tuning.MIN_SIBLINGS:
        return None
    shared = np.array([np.bincount(group, run) for run in bias])[:, group] / np.maximum(size, 1)
    own = ((bias - shared) ** 2).mean(0) * size / np.maximum(size - 1, 1)
    moves = np.maximum(
        (bias**2).mean(0), (shared**2).mean(0) * np.minimum(size, tuning.SURE_PEPTIDES)
    )
    is_technical = moves <= tuning.BEYOND_TECHNICAL * np.median(own[has_siblings])
    if (~is_technical[is_moved]).mean() > tuning.MOST_SPARED:
        return None
    return full._replace(
        log_bias=np.where(is_technical, full.log_bias, sure.log_bias),
        location=sure.location if len(sure.location) else full.location * is_technical,
    )


def without_batches(ions: IonAreas, design: Design) -> IonAreas:
    """Less a first estimate of how each ion's shifts differ from those of whole runs."""
    logs = ions.logs - run_levels(ions.logs, ions.trusted, design.batch)[:, None]
    untimed = replace(design, hours=np.full(len(logs), np.nan))
    shift = fit_effects(logs, ions.trusted, untimed).shift.astype(np.float32)
    return replace(ions, logs=ions.logs - shift[design.batch])
