"""The usual methods, to choose or to compare with."""

import numpy as np
from statsmodels.nonparametric.smoothers_lowess import lowess

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.splines import Curve
from dia_plugins.normalization import tuning
from dia_plugins.normalization.stepwise import Bias, Sample


def fit_lowess(sample: Sample) -> Bias:
    """Lowess on the sample's one variable, with span 0.3 and three robust iterations.

    If the variable is missing or constant, the bias is the median ratio.
    """
    ratios = sample.ratios
    name, x = next(iter(sample.variables.items()), ("", np.zeros(1)))
    if not np.ptp(x):
        return Bias(float(np.median(ratios)), ions=len(ratios))
    nodes = np.linspace(x.min(), x.max(), 101)
    with np.errstate(all="ignore"):  # it divides by zero where many ions share one x
        at, fitted = lowess(ratios, x, frac=0.3, it=3, delta=nodes[1] - nodes[0]).T
    values = np.where(np.isfinite(fitted), fitted, np.median(ratios))
    return Bias(0.0, {name: Curve(nodes, np.interp(nodes, at, values))}, ions=len(ratios))


def low_cv_offsets(logs: Floats, trusted: Bools) -> tuple[Floats, Bools]:
    """DIA-NN's scaling (Demichev et al. 2020): equal totals, then equal sums of the lowest CVs.

    Returns each run's log2 offset, NaN if it has none of the ions, and those ions.
    """
    areas = np.where(trusted, np.exp2(logs), np.float32(0))
    totals = areas.sum(1, dtype=float)
    scaled = areas[totals > 0] / (totals[totals > 0, None] / totals.mean()).astype(np.float32)
    shared = np.flatnonzero(trusted.sum(0) > 1)
    cv = scaled.std(0, dtype=float)[shared] / scaled.mean(0)[shared]
    count = max(round(tuning.LOW_CV_SHARE * trusted.sum() / len(scaled)), 1)
    steady = np.isin(np.arange(logs.shape[1]), shared[np.argsort(cv, kind="stable")[:count]])
    sums = areas[:, steady].sum(1, dtype=float)
    return np.log2(np.where(sums > 0, sums, np.nan) / sums[sums > 0].mean()), steady
