"""The paper's diagnostics, as small tables. `run` holds the run's number."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.normalization.ions import mean_over_runs
from dia_plugins.normalization.study import Normalization
from dia_plugins.normalization.unchanged import mean_ranks

BOX = {"P5": 0.05, "Q1": 0.25, "Median": 0.5, "Q3": 0.75, "P95": 0.95}
FOLD_CHANGES = np.arange(1.5, 6.1, 0.5)
_STAGES = "Before", "After"
_MAX_IONS = 5000  # per run: enough for a median in each tenth


def box(values: Floats, prefix: str = "") -> dict[str, float]:
    values = values[np.isfinite(values)]
    points = np.quantile(values, list(BOX.values())) if len(values) else [np.nan] * len(BOX)
    return {prefix + name: float(point) for name, point in zip(BOX, points, strict=True)}


def cvs(logs: Floats, trusted: Bools) -> Floats:
    """Each ion's SD over its mean, on the linear scale; NaN with fewer than two runs."""
    areas, count = np.exp2(logs), trusted.sum(0)
    areas /= mean_over_runs(areas, trusted).astype(np.float32)
    variance = mean_over_runs((areas - 1) ** 2, trusted)
    return np.sqrt(variance * count / np.where(count > 1, count - 1, np.nan))


def run_table(result: Normalization) -> pd.DataFrame:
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


def bias_table(result: Normalization) -> pd.DataFrame:
    """Median M of the unchanged ions in each tenth of each variable."""
    rows = []
    for run, ions, ratios in _ratios(result, result.unchanged, _MAX_IONS):
        for name, every in result.reference.variables(run).items():
            x = every[ions]
            tenth = np.searchsorted(np.quantile(x, np.arange(1, 10) / 10), x)
            for part in (tenth == number for number in np.unique(tenth)):
                rows.append((run, name, x[part].mean(), part.sum(), *np.median(ratios[:, part], 1)))
    return _table(rows, "run", "Variable", "Value", "Precursors", *_STAGES)


def charge_table(result: Normalization, charge: Floats) -> pd.DataFrame:
    """M of each two of the charges 2, 3 and 4, compared by Wilcoxon's rank-sum test."""
    rows = []
    for run, ions, ratios in _ratios(result, result.unchanged, _MAX_IONS):
        for stage, own in zip(_STAGES, ratios, strict=True):
            groups = {z: own[charge[ions] == z] for z in (2, 3, 4) if (charge[ions] == z).any()}
            quartiles = {z: np.quantile(m, [0.25, 0.5, 0.75]) for z, m in groups.items()}
            cells = {z: (z, len(groups[z]), q[1], q[2] - q[0]) for z, q in quartiles.items()}
            for one, other in combinations(groups, 2):
                p = rank_sum_test(groups[one], groups[other])[1]
                rows.append((run, stage.lower(), *cells[one], *cells[other], p))
    side = "Charge", "Precursors", "Median", "IQR"
    return _table(rows, "run", "Stage", *side, *(f"Other{name}" for name in side), "PValue")


def time_quartile_table(result: Normalization) -> pd.DataFrame:
    """The paper's median deviation, taken as sqrt(lower quartile / median) of the area ratios."""
    rows = []
    for run, ions, ratios in _ratios(result, result.unchanged, _MAX_IONS):
        if (times := result.reference.variables(run).get("retention_time")) is None or len(
            ions
        ) < 4:
            continue
        parts = np.array_split(ratios[:, np.argsort(times[ions], kind="stable")], 4, 1)
        for quartile, part in enumerate(parts, 1):
            lower, median = np.quantile(part, [0.25, 0.5], axis=1)
            rows.append((run, quartile, *median, *np.exp2((lower - median) / 2)))
    measures = (f"{name}{stage}" for name in ("Median", "MedianDeviation") for stage in _STAGES)
    return _table(rows, "run", "Quartile", *measures)


def spike_table(result: Normalization, spiked: Bools) -> pd.DataFrame:
    """An ion is called changed if its ratio, up or down, passes the fold change."""
    rows = []
    for run, ions, ratios in _ratios(result, np.ones(len(spiked), bool), len(spiked)):
        is_spike = spiked[ions]
        if is_spike.all() or not is_spike.any():
            continue
        for stage, sizes in zip(_STAGES, np.abs(ratios), strict=True):
            area = rank_sum_test(sizes[is_spike], sizes[~is_spike])[0]
            for fold in FOLD_CHANGES:
                called = sizes > np.log2(fold)
                rates = called[is_spike].mean(), called[~is_spike].mean()
                rows.append((run, stage.lower(), fold, *rates, area))
    return _table(rows, "run", "Stage", "FoldChange", "Sensitivity", "FalsePositiveRate", "RocArea")


def rank_sum_test(first: Floats, second: Floats) -> tuple[float, float]:
    """How often a value of the first is the larger, and the two-sided p-value of that.

    This is SciPy's asymptotic mannwhitneyu, whose import alone takes longer than most fits.
    """
    count, pairs = len(first) + len(second), len(first) * len(second)
    ranks, ties = mean_ranks(np.concatenate([first, second]))
    wins = ranks[: len(first)].sum() - len(first) * (len(first) + 1) / 2
    variance = pairs / 12 * (count + 1 - (ties**3.0 - ties).sum() / (count * (count - 1)))
    z = max(abs(wins - pairs / 2) - 0.5, 0) / math.sqrt(max(variance, 1e-9))
    return float(wins / pairs), math.erfc(z / math.sqrt(2))


def _ratios(result: Normalization, among: Bools, most: int) -> Iterator[tuple[int, Ints, Floats]]:
    """Each run but the base, some of its ions, and their M before and after."""
    reference = result.reference
    among = (among if among.any() else True) & (reference.ions.trusted.sum(0) > 1)
    for run in range(len(result.biases)):
        ratios, usable = reference.ratios(run)
        ions = np.flatnonzero(usable & among)
        if len(ions) and run != reference.base:
            ions = ions[:: -(-len(ions) // most)]
            yield run, ions, np.array([ratios[ions], ratios[ions] - result.log_bias[run, ions]])


def _table(rows: list[Any], *columns: str) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(columns)).astype({"run": int})
