"""The paper's diagnostics, CVs and principal components, as tables. `run` is a run's number."""

import math
from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import finite_median
from dia_plugins.data.mapping import Mapper, map_in_turn
from dia_plugins.normalization.ions import Variables, mean_over_runs
from dia_plugins.normalization.reference import residuals_of
from dia_plugins.normalization.run_bias import Normalization, PerRun
from dia_plugins.normalization.settings import VARIABLES

_Row = tuple[Any, ...]

BOX = {"P5": 0.05, "Q1": 0.25, "Median": 0.5, "Q3": 0.75, "P95": 0.95}
FOLD_CHANGES = np.arange(1.5, 6.1, 0.5)
STAGES = "Before", "After"
_MAX_IONS = 5000  # per run: enough for a median in each tenth

_COMPONENT_IONS, _MIN_SHARE = 2000, 0.8  # of the runs that an ion must be in
_COLUMNS = ["run", "Stage", "PC1", "PC2", "PC1Share", "PC2Share"]


def box(values: Floats, prefix: str = "") -> dict[str, float]:
    """A box plot's quantiles of the finite values, by column name."""
    values = np.sort(values[np.isfinite(values)])  # quicker than several partitions
    points = np.quantile(values, list(BOX.values())) if len(values) else [np.nan] * len(BOX)
    return {prefix + name: float(point) for name, point in zip(BOX, points, strict=True)}


def run_table(result: Normalization) -> pd.DataFrame:
    """Each run's kind of correction, its median factor, and its intensities before and after."""
    ions, rows = result.reference.ions, []
    for run, bias in enumerate(result.biases):
        logs, log_bias = ions.logs[run][ions.trusted[run]], result.log_bias[run][ions.trusted[run]]
        correction = "curves" if bias.curves or bias.drifts else "constant" if bias.ions else "none"
        rows.append(
            {
                "run": run,
                "Correction": correction,
                "Precursors": len(logs),
                "PrecursorsInFit": bias.ions,
                "MedianFactor": 2.0 ** -float(np.median(log_bias if len(logs) else 0)),
                "Log2Offset": bias.offset,
            }
            | box(logs, "Before")
            | box(logs - log_bias, "After")
        )
    return pd.DataFrame(rows)


def curve_table(result: Normalization) -> pd.DataFrame:
    """The nodes of each run's bias curves."""
    rows = [
        (run, name, *point)
        for run, bias in enumerate(result.biases)
        for name, curve in bias.curves.items()
        for point in zip(*curve, strict=True)
    ]
    return _table(rows, "run", "Variable", "Value", "Log2Bias")


def drift_table(result: Normalization) -> pd.DataFrame:
    """The bias is Slope x (the variable, kept between Least and Most, less its Mean)."""
    rows = []
    for run, bias in enumerate(result.biases):
        for name, (slope, scale) in bias.drifts.items():
            per_unit = np.ptp(scale.values) / np.ptp(scale.nodes)
            span = scale.nodes[0], scale.nodes[0] - scale.values[0] / per_unit, scale.nodes[1]
            rows += [(run, name, x, y * per_unit, *span) for x, y in zip(*slope, strict=True)]
    return _table(rows, "run", "Variable", "RetentionTime", "Slope", "Least", "Mean", "Most")


def ranking_table(result: Normalization) -> pd.DataFrame:
    """Each run's bias variables, in the order in which they were chosen."""
    rows = [
        (run, rank, *step, step.term in bias.curves or step.term in bias.drifts)
        for run, bias in enumerate(result.biases)
        for rank, step in enumerate(bias.ranking, 1)
    ]
    measures = "MeanDeviance", "DevianceRemoved", "DegreesOfFreedom", "HeldOutGain"
    return _table(rows, "run", "Rank", "Variable", *measures, "Used")


def rank_summary(ranking: pd.DataFrame) -> pd.DataFrame:
    """Over all runs: what each rank removes and leaves, and how often each variable takes it."""
    means = ranking.groupby("Rank")[["DevianceRemoved", "MeanDeviance"]].mean()
    return means.join(pd.crosstab(ranking.Rank, ranking.Variable)).reset_index()


class _Ratios(NamedTuple):
    """Some ions of one run."""

    run: int
    stages: Floats  # (stage, ion) M before and after
    variables: Variables
    label: Floats  # of each ion: its charge, or whether it was spiked


def residual_tables(
    result: Normalization, charge: Floats, map_runs: Mapper = map_in_turn
) -> dict[str, pd.DataFrame]:
    """M of the unchanged ions before and after: by variable, by charge and by quartile of time."""
    runs = _runs(result, result.unchanged, charge, _MAX_IONS)
    found = list(map_runs(_residual_rows, runs, "Checking"))
    side = "Charge", "Precursors", "Median", "IQR"
    measures = (f"{name}{stage}" for name in ("Median", "MedianDeviation") for stage in STAGES)
    columns = {
        "bias": ("Variable", "Value", "Precursors", *STAGES),
        "charges": ("Stage", *side, *(f"Other{name}" for name in side), "PValue"),
        "time_quartiles": ("Quartile", *measures),
    }
    return {
        name: _table([row for rows in found for row in rows[name]], "run", *own)
        for name, own in columns.items()
    }


def _residual_rows(ratios: _Ratios) -> dict[str, list[_Row]]:
    makers = {"bias": _by_tenth, "charges": _by_charge, "time_quartiles": _by_time_quartile}
    return {name: [(ratios.run, *row) for row in make(ratios)] for name, make in makers.items()}


def _by_tenth(ratios: _Ratios) -> Iterator[_Row]:
    """Median M in each tenth of each variable."""
    for name, x in ratios.variables.items() if ratios.stages.size else ():
        order = np.argsort(x)
        x, stages = x[order], ratios.stages[:, order]
        # An ion that equals a decile lies in the tenth below it.
        deciles = x[np.arange(1, 11) * (len(x) - 1) // 10]
        for first, stop in pairwise(np.unique([0, *np.searchsorted(x, deciles, "right")])):
            medians = map(finite_median, stages[:, first:stop])
            yield name, x[first:stop].mean(), stop - first, *medians


def _by_charge(ratios: _Ratios) -> Iterator[_Row]:
    """M of each two of the charges 2, 3 and 4, compared by Wilcoxon's rank-sum test."""
    groups = {z: ratios.stages[:, ratios.label == z] for z in (2, 3, 4) if z in ratios.label}
    p_values = {
        (one, other): mannwhitneyu(groups[one], groups[other], axis=1, method="asymptotic").pvalue
        for one, other in combinations(groups, 2)
    }
    for number, stage in enumerate(STAGES):
        cells = {}
        for z, stages in groups.items():
            lower, median, upper = np.quantile(stages[number], [0.25, 0.5, 0.75])
            cells[z] = z, stages.shape[1], median, upper - lower
        for (one, other), p in p_values.items():
            yield stage.lower(), *cells[one], *cells[other], p[number]


def _by_time_quartile(ratios: _Ratios) -> Iterator[_Row]:
    """The paper's median deviation, taken as sqrt(lower quartile / median) of the area ratios."""
    if len(times := ratios.variables.get("retention_time", np.zeros(0))) >= 4:
        parts = np.array_split(ratios.stages[:, np.argsort(times, kind="stable")], 4, 1)
        for quartile, part in enumerate(parts, 1):
            lower, median = np.quantile(part, [0.25, 0.5], axis=1)
            yield quartile, *median, *np.exp2((lower - median) / 2)


def spike_table(result: Normalization, spiked: Bools) -> pd.DataFrame:
    """An ion is called changed if its ratio, up or down, passes the fold change."""
    rows = []
    for ratios in _runs(result, np.ones(len(spiked), bool), spiked.astype(float), len(spiked)):
        is_spike = ratios.label > 0
        if is_spike.all() or not is_spike.any():
            continue
        for stage, sizes in zip(STAGES, np.abs(ratios.stages), strict=True):
            spikes, others = sizes[is_spike], sizes[~is_spike]
            wins = mannwhitneyu(spikes, others, method="asymptotic").statistic
            roc_area = wins / (len(spikes) * len(others))
            for fold in FOLD_CHANGES:
                rates = (spikes > np.log2(fold)).mean(), (others > np.log2(fold)).mean()
                rows.append((ratios.run, stage.lower(), fold, *rates, roc_area))
    return _table(rows, "run", "Stage", "FoldChange", "Sensitivity", "FalsePositiveRate", "RocArea")


def _runs(result: Normalization, among: Bools, label: Floats, max_ions: int) -> PerRun[_Ratios]:
    """Each run but the base, with an even sample of its ions."""
    reference = result.reference
    among = (among if among.any() else True) & (reference.ions.trusted.sum(0) > 1)

    def of(run: int) -> _Ratios:
        ratios, usable = reference.ratios(run)
        ions = np.flatnonzero(usable & among)
        ions = ions[:: math.ceil(len(ions) / max_ions) or 1]
        stages = np.array([ratios[ions], ratios[ions] - result.log_bias[run][ions]])
        return _Ratios(run, stages, reference.variables_of(run, ions, VARIABLES), label[ions])

    return PerRun(of, [run for run in range(len(result.biases)) if run != reference.base])


def _table(rows: list[Any], *columns: str) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(columns)).astype({"run": int})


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


def component_table(result: Normalization) -> pd.DataFrame:
    """Of log2 areas less the means of ion and run, so that loading does not hide the pattern.

    What is missing counts as 0. A share is of the variance.
    """
    trusted = result.reference.ions.trusted
    runs = np.flatnonzero(trusted.any(1))
    ions = np.flatnonzero(trusted.sum(0) >= _MIN_SHARE * len(runs))
    cells, rows = np.ix_(runs, ions[:: len(ions) // _COMPONENT_IONS + 1]), []
    before = result.reference.ions.logs[cells]
    for stage, logs in zip(STAGES, (before, before - result.log_bias[cells]), strict=True):
        if len(runs) > 2 and len(ions) > 1:
            centred = residuals_of(logs, trusted[cells])[1].astype(float)
            centred -= (
                centred.sum(1, keepdims=True)
                / np.maximum(trusted[cells].sum(1, keepdims=True), 1)
                * trusted[cells]
            )
            left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
            scores, shares = left[:, :2] * sizes[:2], sizes[:2] ** 2 / max(sizes @ sizes, 1e-12)
            scores *= np.sign(scores[abs(scores).argmax(0), [0, 1]])  # which the SVD leaves open
            rows += [
                (run, stage.lower(), *own, *shares) for run, own in zip(runs, scores, strict=True)
            ]
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"run": int})
