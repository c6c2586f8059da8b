"""Which runs stand apart from the others, by measures that have one value for each run."""

import numpy as np

from dia_plugins.data.arrays import MAD_TO_SD, Bools, Floats
from dia_plugins.quantification import tuning


def deviations(values: Floats, is_compared: Bools, least: float, most: float) -> Floats:
    """(run,) the distance from the median for an outlier, and 0 for any other run.

    An outlier is far away in robust SDs. But a difference under `least` matters to nobody, however
    closely the runs agree; and one over `most` counts even where half of the runs have failed.
    """
    is_compared = is_compared & ~np.isnan(values)
    if is_compared.sum() < tuning.MIN_COMPARED_RUNS:
        return np.zeros(len(values))
    distance = values - np.median(values[is_compared])
    scatter = MAD_TO_SD * float(np.median(abs(distance[is_compared])))
    # Of three runs, any two make the third an outlier.
    limit = (
        most
        if is_compared.sum() == tuning.MIN_COMPARED_RUNS
        else np.clip(tuning.OUTLYING_RUN_SDS * scatter, least, most)
    )
    return np.where(is_compared & (abs(distance) > limit), distance, 0)
