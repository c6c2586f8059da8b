"""The runs by their first two principal components, before and after."""

import numpy as np
import pandas as pd

from dia_plugins.normalization.diagnostics import STAGES
from dia_plugins.normalization.reference import residuals_of
from dia_plugins.normalization.study import Normalization

_MAX_IONS, _MIN_SHARE = 2000, 0.8  # of the runs that an ion must be in
_COLUMNS = ["run", "Stage", "PC1", "PC2", "PC1Share", "PC2Share"]


def component_table(result: Normalization) -> pd.DataFrame:
    """Of log2 areas less the means of ion and run, so that loading does not hide the pattern.

    What is missing counts as 0. A share is of the variance.
    """
    trusted = result.reference.ions.trusted
    runs = np.flatnonzero(trusted.any(1))
    ions = np.flatnonzero(trusted.sum(0) >= _MIN_SHARE * len(runs))
    cells, rows = np.ix_(runs, ions[:: len(ions) // _MAX_IONS + 1]), []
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
