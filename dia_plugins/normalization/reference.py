"""What each run is compared with, and where its ions lie on the bias variables."""

from collections.abc import Container

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, finite_medians
from dia_plugins.data.compiled import finite_median
from dia_plugins.normalization import tuning
from dia_plugins.normalization.ions import IonAreas, Variables, filled, mean_over_runs

_LOG10_OF_2 = np.log10(2)


def residuals_of(logs: Floats, trusted: Bools) -> tuple[Floats, Floats]:
    """Each ion's mean, and the (run, ion) residuals about it, which are 0 where not trusted."""
    mean = mean_over_runs(logs, trusted)
    residuals = logs - mean.astype(np.float32)
    residuals[~trusted] = 0
    return mean, residuals


def _has_failed(ions: IonAreas) -> Bools:
    """(run,) its ions scatter about their medians far more than those of the other runs."""
    shared = np.flatnonzero(ions.trusted.sum(0) > 2)
    some = shared[:: len(shared) // tuning.REFERENCE_IONS + 1]
    ratios = np.where(ions.trusted[:, some], ions.logs[:, some], np.nan)
    ratios -= finite_medians(ratios - finite_medians(ratios.T))[:, None]
    scatter = finite_medians(np.abs(ratios - finite_medians(ratios.T)))
    return scatter > max(tuning.FAILED_SCATTER * finite_median(scatter), tuning.LEAST_FAILED_LOG2)


class Reference:
    """The base run if there is one; else each ion's mean over the runs, once `corrected`.

    Only the peaks that are `shaping` count for it. A failed run has none, though it is fitted.
    """

    def __init__(self, ions: IonAreas, base: int | None):
        self.ions, self.base = ions, base
        self.shaping = ions.trusted & ~_has_failed(ions)[:, None]
        timed = np.isfinite(ions.times_min)
        times = mean_over_runs(ions.times_min, timed & ions.trusted)
        times = np.where(np.isnan(times), mean_over_runs(ions.times_min, timed), times)
        fitted = ions.trusted.any(0)  # a search lists many more, which have no time
        self.has_times = 2 * np.isfinite(times[fitted]).sum() > fitted.sum()
        self._times = filled(times)
        # Ions that no run trusts are corrected too, so they need an abundance.
        self._any_level = filled(mean_over_runs(ions.logs, np.isfinite(ions.logs)))
        self.logs = self.abundance = self._any_level

    def update(self, corrected: Floats) -> Floats:
        """Returns the residuals about each ion's mean."""
        trusted = self.shaping
        mean, residuals = residuals_of(corrected, trusted)
        # A noisy run's errors would be in both A and M, and pass for a trend. Weights prevent it.
        variance = np.einsum("ri,ri->r", residuals, residuals) / np.maximum(trusted.sum(1), 1)
        level = mean_over_runs(corrected, trusted, 1 / (variance + 1e-3))
        self.abundance = np.where(np.isnan(level), self._any_level, level) * _LOG10_OF_2
        if (base := self.base) is not None:
            mean = np.where(self.ions.trusted[base], self.ions.logs[base], np.nan)
        self.logs = mean
        return residuals

    def ratios(self, run: int) -> tuple[Floats, Bools]:
        """M of every ion, and where it can be fitted."""
        ratios = self.ions.logs[run] - self.logs
        return ratios, self.ions.trusted[run] & np.isfinite(ratios)

    def variables(self, run: int) -> Variables:
        """Spray and gradient act at the run's own time. A pair takes the means of its two runs."""
        ions, abundance = self.ions, self.abundance
        times = ions.times_min[run]
        if self.base is not None:
            pair = (ions.logs[run] + ions.logs[self.base]) / 2 * _LOG10_OF_2
            abundance = np.where(np.isnan(pair), abundance, pair)
            both = (times + ions.times_min[self.base]) / 2
            times = np.where(np.isnan(both), times, both)
        variables: Variables = {}
        if self.has_times:
            variables["retention_time"] = np.where(np.isnan(times), self._times, times)
        return variables | ions.properties | {"abundance": abundance}

    def variables_of(self, run: int, ions: Ints, names: Container[str]) -> Variables:
        return {name: x[ions] for name, x in self.variables(run).items() if name in names}
