"""Each ion's drift along the order of acquisition, from the controls of each batch.

A batch has few controls, so the curve is a polynomial of low degree, and its coefficients are drawn
toward those of all ions by as much as they are uncertain.
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.stats import rankdata
from statsmodels.robust.norms import HuberT
from statsmodels.stats.meta_analysis import combine_effects

from dia_plugins.arrays import Bools, Floats
from dia_plugins.normalization.design import Design, indicators
from dia_plugins.normalization.unchanged import moderated

_MAX_DEGREE = 3
_TINY = 1e-6


def fit_drift(logs: Floats, trusted: Bools, design: Design) -> Floats:
    """(run, ion) in log2. It averages 0 in each batch, and is level outside its controls."""
    drift = np.zeros(logs.shape, np.float32)
    for batch in np.unique(design.batch):
        runs = np.flatnonzero((design.batch == batch) & np.isfinite(design.hours))
        order, is_fitted = (
            rankdata(design.hours[runs]),
            design.is_control[runs] & trusted[runs].any(1),
        )
        controls = runs[is_fitted]
        materials = indicators(design.material[controls])
        degree = min((len(controls) - materials.shape[1] - 1) // 2, _MAX_DEGREE)
        if degree > 0 and np.ptp(span := order[is_fitted]) > 0:
            basis = legvander(np.interp(order, (span.min(), span.max()), (-1, 1)), degree)[:, 1:]
            found = _coefficients(logs[controls], trusted[controls], basis[is_fitted], materials)
            drift[runs] = (basis - basis.mean(0)) @ found.T
    return drift


def _coefficients(logs: Floats, seen: Bools, basis: Floats, materials: Floats) -> Floats:
    """(ion, degree) Huber's weights keep a failed control from bending the curve."""
    values, weight = np.where(seen, logs, 0).T.astype(float), seen.T.astype(float)
    degree = basis.shape[1]
    freedom = np.maximum(seen.sum(0) - (seen.T @ materials > 0).sum(1) - degree, 0)
    if not (known := freedom > 0).any():
        return np.zeros((len(values), degree))
    for _ in range(3):
        y = _within(values[..., None], weight, materials)  # (ion, run, 1)
        x = _within(np.broadcast_to(basis, (len(y), *basis.shape)), weight, materials)
        weighted = (x * weight[..., None]).swapaxes(1, 2)
        normal, sums = weighted @ x, weighted @ y
        inverse = np.linalg.inv(normal + _TINY * np.eye(degree))
        errors = (y - x @ inverse @ sums)[..., 0]
        variance = (errors**2 * weight).sum(1) / np.maximum(freedom, 1)
        variance = np.maximum(moderated(variance, freedom), _TINY)
        weight = seen.T * HuberT().weights(errors / np.sqrt(variance)[:, None])
    uncertainty = np.einsum("ikk->ki", inverse) * variance
    priors = map(_prior, (inverse @ sums)[known, :, 0].T, uncertainty[:, known])
    mean, spread = np.array(list(priors)).T
    pull = variance[:, None, None] * np.diag(1 / spread)
    return np.linalg.solve(normal + pull, sums + pull @ mean[:, None])[..., 0]


def _within(values: Floats, weight: Floats, materials: Floats) -> Floats:
    """(ion, run, column) less the weighted mean of each run's material."""
    totals = np.maximum(weight @ materials, _TINY)[..., None]
    return values - materials @ (materials.T @ (values * weight[..., None]) / totals)


def _prior(estimates: Floats, variances: Floats) -> tuple[float, float]:
    """The mean and variance of the true values behind some estimates (DerSimonian and Laird)."""
    if len(estimates) < 2:
        return 0.0, float(estimates[0] ** 2) + _TINY
    with np.errstate(all="ignore"):  # it also makes an interval, which a negative variance spoils
        spread = max(combine_effects(estimates, variances, method_re="chi2").tau2, _TINY)
    return float(np.average(estimates, weights=1 / (variances + spread))), spread
