"""An instrument's mass error, fitted to the peaks near the ions of sure peptides, of any input."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from dia_plugins.calibration import tuning
from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import compiled
from dia_plugins.data.scans import Scans


class MassError(NamedTuple):
    """In ppm: a constant, plus a polynomial in m/z and one in time. Level beyond what was seen."""

    tolerance_ppm: float  # around the corrected m/z
    peptides: int = 0  # that it was measured on
    median_ppm: float = 0.0
    coefficients: Floats = np.zeros(1)
    ranges: Floats = np.array([[0.0, 1.0]] * 2)  # of m/z and of time

    def ppm_at(self, mz: Floats, times_s: Floats | float) -> Floats:
        return self._along(0, mz) + self._along(1, times_s)

    def corrected(self, mz: Floats, times_s: Floats | float) -> Floats:
        return mz / (1 + 1e-6 * self.ppm_at(mz, times_s))

    def of_scans(self, scans: Scans) -> Scans:
        of_scan_ppm, (low_mz, high_mz) = self._along(1, scans.times_s), self.ranges[0].tolist()
        mz = _corrected(scans.mz, scans.scan, of_scan_ppm, self._polynomial(0), low_mz, high_mz)
        return scans._replace(mz=mz)

    def _along(self, axis: int, values: Floats | float) -> Floats:
        return polyval(np.interp(values, self.ranges[axis], (-1, 1)), self._polynomial(axis))

    def _polynomial(self, axis: int) -> Floats:
        """That in m/z, which has the constant, or that in time."""
        powers = np.split(self.coefficients[1:], 2)[axis]
        return np.append(0.0 if axis else self.coefficients[0], powers)


@compiled
def _corrected(
    mz: Floats, scan: Ints, of_scan_ppm: Floats, polynomial: Floats, low_mz: float, high_mz: float
) -> Floats:
    """As `MassError.corrected`, in one pass over the millions of peaks of a window."""
    result, per_mz = np.empty(len(mz)), 2 / (high_mz - low_mz)
    for n in range(len(mz)):
        scaled, error_ppm = min(max((mz[n] - low_mz) * per_mz - 1, -1.0), 1.0), 0.0
        for power in range(len(polynomial) - 1, -1, -1):
            error_ppm = error_ppm * scaled + polynomial[power]
        result[n] = mz[n] / (1 + 1e-6 * (error_ppm + of_scan_ppm[scan[n]]))
    return result


def fit_errors(by_peptide: Sequence[Floats]) -> MassError | None:
    """From each peptide's rows of m/z, time and error, most of which may be chance.

    The errors are a mixture of a normal distribution around the curve and a level floor, which is
    fitted by expectation maximization from the commonest error. None if the floor alone will do.
    """
    if sum(len(rows) > 0 for rows in by_peptide) < tuning.MIN_PEPTIDES:
        return None
    peptide = np.arange(len(by_peptide)).repeat([len(rows) for rows in by_peptide])
    rows = np.vstack(by_peptide)
    usual_ppm = _commonest(rows[:, 2])
    # Over a wider range the floor is not level, since peptides' masses cluster.
    is_used = abs(rows[:, 2] - usual_ppm) <= tuning.FIRST_TOLERANCE_PPM
    peptide, (mz, time_s, error_ppm) = peptide[is_used], rows[is_used].T
    left_ppm, sd_ppm = error_ppm - usual_ppm, tuning.SAME_ERROR_PPM / 2
    near = abs(left_ppm) <= tuning.SAME_ERROR_PPM
    degree = int(
        np.searchsorted(tuning.PEPTIDES_FOR_DEGREE, len(np.unique(peptide[near])), "right")
    )
    ranges = np.quantile([mz, time_s], [0.02, 0.98], axis=1).T + np.array([0, 1e-6])
    terms, share = _terms(mz, time_s, ranges, degree), near.mean() / 2
    for _ in range(tuning.MIXTURE_ITERATIONS):
        # Densities, in units of the floor's
        normal = np.exp(-0.5 * (left_ppm / sd_ppm) ** 2) / (sd_ppm * np.sqrt(2 * np.pi))
        of_ions = share * normal * 2 * tuning.FIRST_TOLERANCE_PPM
        weight = of_ions / (of_ions + 1 - share)
        roots = np.sqrt(weight)
        coefficients = np.linalg.lstsq(terms * roots[:, None], error_ppm * roots, rcond=None)[0]
        left_ppm, share = (
            error_ppm - terms @ coefficients,
            min(weight.mean(), tuning.MAX_TRUE_SHARE),
        )
        freedom = max(weight.sum() - len(terms.T), 1)
        sd_ppm = max(np.sqrt(weight @ left_ppm**2 / freedom), tuning.MIN_SD_PPM)
    peptides = len(np.unique(peptide[weight > 0.5]))
    if peptides < tuning.MIN_PEPTIDES or np.log(of_ions + 1 - share).sum() < tuning.MIN_LOG_ODDS:
        return None
    median_ppm = float(np.median(error_ppm[weight > 0.5]))
    tolerance_ppm = float(tuning.TOLERANCE_SD * sd_ppm)
    return MassError(tolerance_ppm, peptides, median_ppm, coefficients, ranges)


def _commonest(error_ppm: Floats) -> float:
    ordered = np.sort(error_ppm)
    alike = np.searchsorted(ordered, ordered + tuning.SAME_ERROR_PPM) - np.arange(len(ordered))
    return float(np.median(ordered[alike.argmax() :][: alike.max()]))


def _terms(mz: Floats, times_s: Floats | float, ranges: Floats, degree: int) -> Floats:
    both = np.broadcast_arrays(mz, times_s)
    scaled = [np.interp(values, ends, (-1, 1)) for values, ends in zip(both, ranges, strict=True)]
    powers = [values**power for values in scaled for power in range(1, degree + 1)]
    return np.column_stack((np.ones(len(mz)), *powers))
