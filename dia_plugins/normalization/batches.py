"""Correct batches and drift, and keep each step only if controls that it did not see allow it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.compiled import finite_median
from dia_plugins.normalization.combat import fit_batches
from dia_plugins.normalization.design import Design
from dia_plugins.normalization.ions import Ions
from dia_plugins.normalization.run_order import fit_drift
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.study import normalize
from dia_plugins.normalization.variation import pooled_cvs

_MIN_JUDGES, _FOLDS, _JUDGED_IONS = 3, 5, 3000


class Steps(NamedTuple):
    batches: bool
    drift: bool


class Check(NamedTuple):
    """The median CV of the held-out controls without and with one step; NaN if there are none."""

    step: str
    controls: int
    cv_without: float
    cv_with: float
    kept: bool


class Correction(NamedTuple):
    log_bias: Floats  # (run, ion)
    location: Floats  # (batch, ion); no rows if batches were left alone
    scale: Floats
    checks: list[Check]


def correct(logs: Floats, trusted: Bools, design: Design, wanted: Steps) -> Correction:
    """Of normalized logs. Batches are corrected unless that harms, and drift only if it helps."""
    judges, kept, checks = _judges(design, wanted.batches), Steps(False, False), []
    measured = np.flatnonzero(trusted.sum(0) > 1)
    ions = measured[:: len(measured) // _JUDGED_IONS + 1]
    trial, count = _Trial(logs[:, ions], trusted[:, ions], design, judges), int(judges.sum())
    if wanted.batches and not (judges & design.bridges).any():
        kept = Steps(batches=True, drift=False)
        checks.append(Check("batches", 0, np.nan, np.nan, kept=True))
    elif wanted.batches:
        without, with_it = trial.cv(kept), trial.cv(kept._replace(batches=True))
        kept = kept._replace(batches=not with_it > without)
        checks.append(Check("batches", count, without, with_it, kept.batches))
    if wanted.drift and count:
        without, with_it = trial.cv(kept), trial.cv(kept._replace(drift=True))
        if abs(with_it - without) > 0:  # else too few controls have a time
            kept = kept._replace(drift=with_it < without)
            checks.append(Check("drift", count, without, with_it, kept.drift))
    return _fit(logs, trusted, design, kept)._replace(checks=checks)


def without_batches(ions: Ions, design: Design) -> Ions:
    """Less a first estimate of the batches' locations, made after scaling by medians."""
    logs = ions.logs - normalize(ions, NormalizationSettings(method="median")).log_bias
    location = fit_batches(logs, ions.trusted, design).location.astype(np.float32)
    return replace(ions, logs=ions.logs - location[design.batch])


def _fit(logs: Floats, trusted: Bools, design: Design, steps: Steps) -> Correction:
    drift = fit_drift(logs, trusted, design) if steps.drift else np.zeros(logs.shape, np.float32)
    if not steps.batches:
        return Correction(drift, drift[:0], drift[:0], [])
    fit = fit_batches(logs - drift, trusted, design)
    return Correction(drift + fit.log_bias(design.batch), fit.location, fit.scale, [])


def _judges(design: Design, across_batches: bool) -> Bools:
    """The QCs of a material that has enough; else such reference samples."""
    number, sizes = np.unique(design.material, return_inverse=True, return_counts=True)[1:]
    enough = design.is_control & (sizes[number] >= _MIN_JUDGES)
    if across_batches and (enough & design.bridges).any():
        enough &= design.bridges
    return qcs if (qcs := enough & ~design.is_reference).any() else enough


class _Trial(NamedTuple):
    logs: Floats
    trusted: Bools
    design: Design
    judges: Bools

    def cv(self, steps: Steps) -> float:
        """Each judge is corrected by a fit that lacks it, and that has its neighbours in time."""
        logs, design, fold = self.logs.copy(), self.design, self._folds()
        for number in range(fold.max() + 1) if any(steps) else ():
            out = fold == number
            logs[out] -= _fit(self.logs, self.trusted & ~out[:, None], design, steps).log_bias[out]
        material = np.where(self.judges, design.material, -1)
        return finite_median(pooled_cvs(logs, self.trusted, material))

    def _folds(self) -> Ints:
        order = np.lexsort((self.design.hours, self.design.batch))
        fold, runs = np.full(len(order), -1), order[self.judges[order]]
        fold[runs] = np.arange(len(runs)) % _FOLDS
        return fold
