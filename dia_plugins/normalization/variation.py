"""Coefficients of variation, before and after normalization."""

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.normalization.diagnostics import BOX, STAGES, box
from dia_plugins.normalization.ions import mean_over_runs
from dia_plugins.normalization.study import Normalization


def cvs(logs: Floats, trusted: Bools) -> Floats:
    """Each ion's SD over its mean, on the linear scale; NaN with fewer than two runs."""
    areas, count = np.exp2(logs), trusted.sum(0)
    areas /= mean_over_runs(areas, trusted).astype(np.float32)
    areas -= 1
    variance = mean_over_runs(np.square(areas, out=areas), trusted)
    return np.sqrt(variance * count / np.where(count > 1, count - 1, np.nan))


def pooled_cvs(logs: Floats, trusted: Bools, group: Ints) -> Floats:
    """Each ion's sqrt(sum((n - 1) CV^2) / sum(n - 1)) over the groups of runs; -1 is no group."""
    squares, freedom = np.zeros((2, logs.shape[1]))
    for number in np.unique(group[group >= 0]):
        own = np.maximum(trusted[group == number].sum(0) - 1, 0)
        squares += np.nan_to_num(cvs(logs[group == number], trusted[group == number]) ** 2) * own
        freedom += own
    return np.sqrt(squares / np.where(freedom, freedom, np.nan))


def cv_tables(
    result: Normalization, conditions: "pd.Series[str]"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The spread of CVs over all runs and in each condition, and each measured ion's own.

    An ion's CV within conditions is pooled: sqrt(sum((n - 1) CV^2) / sum(n - 1)).
    """
    ions, names = result.reference.ions, conditions.to_numpy()
    variables = {"abundance": result.reference.abundance} | ions.properties
    own = {"Unchanged": result.unchanged, "Runs": ions.trusted.sum(0)}
    own |= {name.title().replace("_", ""): values for name, values in variables.items()}
    rows, freedom = [], np.zeros(len(result.unchanged))
    squares = {stage: np.zeros(len(freedom)) for stage in STAGES}
    for name in ["", *sorted(set(names) - {""})]:
        runs = np.flatnonzero(ions.trusted.any(1) & ((names == name) | (name == "")))
        if len(runs) < 2:
            continue
        logs, trusted = ions.logs[runs], ions.trusted[runs]
        own_freedom = np.maximum(trusted.sum(0) - 1, 0) * bool(name)
        freedom += own_freedom
        before = cvs(logs, trusted)
        logs -= result.log_bias[runs]
        for stage, cv in zip(STAGES, (before, cvs(logs, trusted)), strict=True):
            rows.append((name, stage.lower(), len(runs), np.isfinite(cv).sum(), *box(cv).values()))
            squares[stage] += np.nan_to_num(cv**2) * own_freedom
            if not name:
                own[f"CV{stage}"] = cv
    for stage, total in squares.items():
        own[f"WithinConditionCV{stage}"] = np.sqrt(total / np.where(freedom, freedom, np.nan))
    spread = pd.DataFrame(rows, columns=["Condition", "Stage", "Runs", "Precursors", *BOX])
    return spread, pd.DataFrame(own).iloc[np.flatnonzero(ions.trusted.any(0))]
