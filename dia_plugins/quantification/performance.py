"""An assay's figures of merit. They only report: nothing that picks peaks may import them.

Responses are (analyte, run), and NaN where they are missing.
"""

import numpy as np

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.quantification import tuning


def cv_percent(responses: Floats) -> Floats:
    """(analyte,) the sample standard deviation over the mean."""
    count = _counts(responses)
    mean = np.nansum(responses, 1) / count
    sd = np.sqrt(np.nansum((responses - mean[:, None]) ** 2, 1) / (count - 1))
    return 100 * sd / np.where(mean > 0, mean, np.nan)


def curve_error_percent(concentration: Floats, responses: Floats) -> Floats:
    """(analyte,) the mean error of the concentrations read back from a line with weights 1/x^2."""
    slope, intercept = _lines(concentration, responses, concentration**-2.0)
    read_back = (responses - intercept[:, None]) / np.where(slope != 0, slope, np.nan)[:, None]
    errors = abs(read_back / concentration - 1)
    return 100 * np.nansum(errors, 1) / _counts(errors)


def direction(concentration: Floats, responses: Floats) -> Floats:
    """(analyte,) 1 if it rises with the concentration, -1 if it falls, and else 0.

    A ratio falls in a reverse curve, where the standard is what varies.
    """
    logs = np.log(np.where(responses > 0, responses, np.nan))
    slope, _ = _lines(np.log(concentration), logs, np.ones(len(concentration)))
    return np.where(abs(slope) >= tuning.MIN_LOG_SLOPE, np.sign(slope), 0)


def is_worse(before_percent: Floats, after_percent: Floats) -> Bools:
    return after_percent > (1 + tuning.WORSE_SHARE) * before_percent + tuning.WORSE_POINTS


def _counts(values: Floats) -> Floats:
    """NaN where there are too few."""
    count = np.isfinite(values).sum(1)
    return np.where(count >= tuning.MIN_SERIES_RUNS, count, np.nan)


def _lines(x: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The slope and intercept of each row, by weighted least squares; NaN with one level."""
    weights, y = weights * np.isfinite(y), np.nan_to_num(y)
    weights = weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)
    mean_x, mean_y = weights @ x, (weights * y).sum(1)
    centred = x - mean_x[:, None]
    variance = (weights * centred**2).sum(1)
    slope = (weights * centred * y).sum(1) / np.where(
        variance > 1e-12 * mean_x**2, variance, np.nan
    )
    return slope, mean_y - slope * mean_x
