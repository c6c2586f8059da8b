"""Normalize a study: settle the reference and the unchanged set, then fit every run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

import numpy as np
from statsmodels.robust.norms import HuberT, TukeyBiweight
from statsmodels.robust.scale import mad

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import finite_median
from dia_plugins.data.mapping import Item, Mapper, map_in_turn
from dia_plugins.normalization import baselines, tuning
from dia_plugins.normalization.ions import IonAreas
from dia_plugins.normalization.reference import Reference
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.stepwise import Bias, Sample, fit_rough, fit_selected, fit_stepwise
from dia_plugins.normalization.unchanged import (
    Noise,
    find_unchanged,
    groups_of,
    noise_of,
    rank_invariant,
)

_USUAL_SET = {"auto": "found", "published": "rank-invariant", "top-variable": "rank-invariant"}
_LOWESS = {"lowess-abundance": "abundance", "lowess-time": "retention_time"}


@dataclass(frozen=True)
class Normalization:
    log_bias: Floats  # (run, ion): the factor is 2 ** -log_bias
    biases: list[Bias]  # by run
    unchanged: Bools  # by ion
    unchanged_set: str  # how it was chosen in the end
    reference: Reference
    stepped_down: bool = False  # from curves to one factor for each run


@dataclass(frozen=True)
class PerRun(Sequence[Item], Generic[Item]):
    """Items that are made only when asked for. A slice is a list, which can go to a worker."""

    make: Callable[[int], Item]
    runs: Sequence[int]

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, index: Any) -> Any:
        runs = self.runs[index]
        return list(map(self.make, runs)) if isinstance(index, slice) else self.make(runs)


def normalize(
    ions: IonAreas,
    settings: NormalizationSettings,
    named: Bools | None = None,
    base: int | None = None,
    *,
    held_out: Bools | None = None,
    map_runs: Mapper = map_in_turn,
) -> Normalization:
    """Fit each run's M = log2(run / reference) on the bias variables, over the unchanged ions.

    Those are the `named` ones if given, and never those `held_out`. `base` is a run's number.
    """
    study = _BiasFit(Reference(ions, base), settings, named, held_out, map_runs)
    if settings.method != "none" and study.unchanged.any():
        study.fit()
    else:
        study.unchanged[:] = False
    return Normalization(study.log_bias, study.biases, study.unchanged, study.kind, study.reference)


class _BiasFit:
    def __init__(
        self,
        reference: Reference,
        settings: NormalizationSettings,
        named: Bools | None,
        held_out: Bools | None,
        map_runs: Mapper,
    ):
        self.ions = ions = reference.ions
        self.reference, self.settings, self.map_runs = reference, settings, map_runs
        self.log_bias = np.zeros(ions.logs.shape, np.float32)
        self.biases = [Bias()] * len(ions.logs)
        self.residuals = self.reference.update(ions.logs)
        self.runs_seen = reference.shaping.sum(0)
        self.allowed = (self.runs_seen > 1) & (True if held_out is None else ~held_out)
        self.kind: str = settings.unchanged
        if named is not None:
            self.kind, self.allowed = "named", self.allowed & named
        elif self.allowed.sum() < tuning.MIN_FOR_CURVES:
            self.kind = "all"
        elif self.kind == "auto":
            self.kind = _USUAL_SET.get(settings.method, "all")
        self.unchanged = self.allowed.copy()
        self.precision: Floats = np.ones(len(self.allowed))
        self.group = groups_of(ions.protein)
        random = np.random.default_rng(settings.seed)
        # A protein's ions are held out together, unless a few named proteins are all there is.
        unit = self.group if named is None else np.arange(len(named))
        self.fold = random.permutation(unit.max() + 1)[unit] % tuning.CURVE_FOLDS
        self.draw = random.random(len(self.group))  # the lowest make a sample

    def fit(self) -> None:
        method = self.settings.method
        if method == "low-cv":
            self._scale_by_low_cv()
            return
        if self.kind == "rank-invariant":
            self._choose_rank_invariant()
        for _ in range(3):  # missing peaks tie the reference to the offsets
            self._apply(self._medians())
        if (
            method == "auto" or self.kind == "found"
        ) and self.allowed.sum() >= tuning.MIN_FOR_CURVES:
            self._search()
        self._apply(self._final(), last=True)

    def _search(self) -> None:
        """Correct and choose in turn, since a strong bias makes unchanged ions look changed.

        The first round leaves abundance alone. A change in the abundant proteins would look just
        like that bias, while each protein has peptides all along the other variables.
        """
        self.precision = 1 / self._noise().expected
        fit = partial(fit_rough, max_knots=self.settings.max_knots // 2)
        for number in range(tuning.BIAS_ROUNDS):
            self._apply(self._curves(fit, partial(self._weighted, round_number=number)))
            if self.kind == "found":
                self._choose_from_data()
            elif self.kind == "rank-invariant":
                self._choose_rank_invariant()
            self.precision = self._noise().precision

    def _noise(self) -> Noise:
        return noise_of(self.residuals, self.reference.shaping, self.reference.abundance)

    def _choose_from_data(self) -> None:
        seen, base = self.reference.shaping & self.allowed, self.reference.base
        steady, shift = find_unchanged(self.residuals * seen, seen, self._noise(), self.group)
        self.unchanged = steady & self.allowed
        self.log_bias += (shift - (0 if base is None else shift[base]))[:, None]
        self.residuals = self.reference.update(self.ions.logs - self.log_bias)

    def _choose_rank_invariant(self) -> None:
        usable = self.reference.shaping & self.allowed
        logs = np.where(usable, self.ions.logs - self.log_bias, np.nan)[usable.any(1)]
        self.unchanged = rank_invariant(logs, self.settings.rank_invariant_share)
        if self.unchanged.sum() < tuning.MIN_FOR_CURVES // 2:  # too few are in every run
            self.kind, self.unchanged = "all", self.allowed.copy()

    def _apply(self, biases: list[Bias], last: bool = False) -> None:
        self.biases = biases
        for run, bias in enumerate(biases):
            self.log_bias[run] = bias.at(
                self.reference.variables(run) if bias.curves or bias.drifts else {}
            )
        if not last:
            self.residuals = self.reference.update(self.ions.logs - self.log_bias)

    def _ions_of(self, run: int) -> tuple[Ints, Floats]:
        """The ions that a run is fitted on, and their ratios."""
        ratios, usable = self.reference.ratios(run)
        chosen = np.flatnonzero(usable & self.unchanged)
        if len(chosen) < tuning.MIN_FOR_MEDIAN and self.kind != "named":
            chosen = np.flatnonzero(usable & self.allowed)
        return chosen, ratios[chosen]

    def _medians(self) -> list[Bias]:
        fewest = 1 if self.kind == "named" else tuning.MIN_FOR_MEDIAN
        return [
            Bias(finite_median(ratios), ions=len(ratios)) if len(ratios) >= fewest else Bias()
            for _, ratios in map(self._ions_of, range(len(self.biases)))
        ]

    def _curves(
        self, fit: Callable[[Sample], Bias], sample_of: Callable[[int], Sample]
    ) -> list[Bias]:
        """The base run, and runs with too few ions, get their medians."""
        biases, base = self._medians(), self.reference.base
        runs = [
            run
            for run, bias in enumerate(biases)
            if bias.ions >= tuning.MIN_FOR_CURVES and run != base
        ]
        fitted = self.map_runs(fit, PerRun(sample_of, runs), "")
        for run, bias in zip(runs, fitted, strict=True):
            biases[run] = bias
        return biases

    def _final(self) -> list[Bias]:
        method, knots = self.settings.method, self.settings.max_knots
        if method == "median":
            return self._medians()
        if method == "auto":
            sample_of = partial(self._weighted, round_number=tuning.BIAS_ROUNDS)
            return self._curves(partial(fit_selected, max_knots=knots), sample_of)
        if name := _LOWESS.get(method):
            return self._curves(baselines.fit_lowess, partial(self._unweighted, names=[name]))
        fit = partial(fit_stepwise, max_knots=knots, steps=1 if method == "top-variable" else None)
        return self._curves(fit, partial(self._unweighted, names=self.settings.variables))

    def _unweighted(self, run: int, names: Sequence[str]) -> Sample:
        chosen, ratios = self._ions_of(run)
        return Sample(self.reference.variables_of(run, chosen, names), ratios)

    def _weighted(self, run: int, round_number: int) -> Sample:
        """For one step of reweighted least squares, from the residuals of the round before."""
        chosen, ratios = self._ions_of(run)
        is_first, is_last = round_number == 0, round_number == tuning.BIAS_ROUNDS
        precision = self.precision[chosen]
        errors = (ratios - self.log_bias[run][chosen]) * np.sqrt(precision)
        # Huber's weights let the first round reach a strong bias; the bisquare then drops outliers.
        norm = HuberT() if is_first else TukeyBiweight()
        weights = precision * norm.weights(errors / max(mad(errors, center=0), 1e-3))
        # An ion that only some runs have is level among them, even if it has changed.
        weights *= (self.runs_seen[chosen] / len(self.biases)) ** 2
        share = (tuning.FINAL_IONS if is_last else tuning.SEARCH_IONS) / len(chosen)
        kept = np.flatnonzero((weights > 0) & (self.draw[chosen] < share))
        names = [name for name in self.settings.variables if name != "abundance" or not is_first]
        variables = self.reference.variables_of(run, chosen[kept], names)
        fold = self.fold[chosen[kept]] if is_last else None
        return Sample(variables, ratios[kept], weights[kept], fold)

    def _scale_by_low_cv(self) -> None:
        trusted, base = self.ions.trusted & self.allowed, self.reference.base
        offsets, self.unchanged = baselines.low_cv_offsets(self.ions.logs, trusted)
        offsets -= 0 if base is None else np.nan_to_num(offsets[base])
        counts = trusted[:, self.unchanged].sum(1).tolist()
        self.kind = "low-cv"
        self._apply(
            [Bias(float(x), ions=n) if n else Bias() for x, n in zip(offsets, counts, strict=True)]
        )
