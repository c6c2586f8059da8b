"""Normalize a study: settle the reference and the unchanged set, then fit every run."""

from dataclasses import dataclass

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.normalization import baselines
from dia_plugins.normalization.ions import Ions, Variables
from dia_plugins.normalization.reference import Reference, residuals_of
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.stepwise import FOLDS, Bias, Model
from dia_plugins.normalization.unchanged import (
    Noise,
    changed_share,
    find_unchanged,
    groups_of,
    noise_of,
    rank_invariant,
)

MIN_FOR_CURVES = 50  # ions in a run's fit; fewer give only a median
MIN_FOR_MEDIAN = 5  # unless the user names them
_ROUNDS = 3
# Ions per run in the rounds of the search and in the last fit; more would only take longer
_SEARCH_IONS, _FINAL_IONS = 5000, 20_000
_USUAL_SET = {"auto": "found", "published": "rank-invariant", "top-variable": "rank-invariant"}
_LOWESS = {"lowess-abundance": "abundance", "lowess-time": "retention_time"}


@dataclass(frozen=True)
class Normalization:
    log_bias: Floats  # (run, ion): the factor is 2 ** -log_bias
    biases: list[Bias]  # by run
    unchanged: Bools  # by ion
    unchanged_set: str  # how it was chosen in the end
    reference: Reference

    def changed_share(self) -> float:
        """The share of proteins that still clearly differ between runs; NaN if too few to say."""
        ions = self.reference.ions
        residuals = residuals_of(ions.logs - self.log_bias, ions.trusted)[1]
        return changed_share(residuals, ions.trusted, groups_of(ions.protein))


def normalize(
    ions: Ions,
    settings: NormalizationSettings,
    named: Bools | None = None,
    base: int | None = None,
    held_out: Bools | None = None,
) -> Normalization:
    """Fit on the `named` ions if given, and never on those `held_out`; `base` is a run's number."""
    study = _Study(ions, settings, named, base, held_out)
    if settings.method != "none" and study.unchanged.any():
        study.fit()
    else:
        study.unchanged[:] = False
    return Normalization(study.log_bias, study.biases, study.unchanged, study.kind, study.reference)


class _Study:
    def __init__(
        self,
        ions: Ions,
        settings: NormalizationSettings,
        named: Bools | None,
        base: int | None,
        held_out: Bools | None,
    ):
        self.ions, self.settings, self.reference = ions, settings, Reference(ions, base)
        self.log_bias = np.zeros(ions.logs.shape, np.float32)
        self.biases = [Bias()] * len(ions.logs)
        self.residuals = self.reference.update(ions.logs)
        self.runs_seen = ions.trusted.sum(0)
        self.allowed = (self.runs_seen > 1) & (True if held_out is None else ~held_out)
        self.kind: str = settings.unchanged
        if named is not None:
            self.kind, self.allowed = "named", self.allowed & named
        elif self.allowed.sum() < MIN_FOR_CURVES:
            self.kind = "all"
        elif self.kind == "auto":
            self.kind = _USUAL_SET.get(settings.method, "all")
        self.unchanged = self.allowed.copy()
        self.precision: Floats = np.ones(len(self.allowed))
        self.group = groups_of(ions.protein)
        random = np.random.default_rng(settings.seed)
        # A protein's ions are held out together, unless a few named proteins are all there is.
        unit = self.group if named is None else np.arange(len(named))
        self.fold = random.permutation(unit.max() + 1)[unit] % FOLDS
        self.lot = random.random(len(self.group))  # the lowest make a sample

    def fit(self) -> None:
        method = self.settings.method
        if method == "low-cv":
            self._scale_by_low_cv()
            return
        if self.kind == "rank-invariant":
            self._choose_rank_invariant()
        for _ in range(3):  # missing peaks tie the reference to the offsets
            self._apply([self._median(run) for run in range(len(self.biases))])
        if (method == "auto" or self.kind == "found") and self.allowed.sum() >= MIN_FOR_CURVES:
            self._search()
        self._apply([self._final(run) for run in range(len(self.biases))], last=True)

    def _search(self) -> None:
        """Correct and choose in turn, since a strong bias makes unchanged ions look changed.

        The first round leaves abundance alone. A change in the abundant proteins would look just
        like that bias, while each protein has peptides all along the other variables.
        """
        self.precision = 1 / self._noise().expected
        for number in range(_ROUNDS):
            self._apply([self._robust(run, number) for run in range(len(self.biases))])
            if self.kind == "found":
                self._choose_from_data()
            elif self.kind == "rank-invariant":
                self._choose_rank_invariant()
            self.precision = self._noise().precision

    def _noise(self) -> Noise:
        return noise_of(self.residuals, self.ions.trusted, self.reference.abundance)

    def _choose_from_data(self) -> None:
        seen, base = self.ions.trusted & self.allowed, self.reference.base
        steady, shift = find_unchanged(self.residuals * seen, seen, self._noise(), self.group)
        self.unchanged = steady & self.allowed
        self.log_bias += (shift - (0 if base is None else shift[base]))[:, None]
        self.residuals = self.reference.update(self.ions.logs - self.log_bias)

    def _choose_rank_invariant(self) -> None:
        usable = self.ions.trusted & self.allowed
        logs = np.where(usable, self.ions.logs - self.log_bias, np.nan)[usable.any(1)]
        self.unchanged = rank_invariant(logs, self.settings.rank_invariant_share)
        if self.unchanged.sum() < MIN_FOR_CURVES // 2:  # too few are in every run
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
        if len(chosen) < MIN_FOR_MEDIAN and self.kind != "named":
            chosen = np.flatnonzero(usable & self.allowed)
        return chosen, ratios[chosen]

    def _variables(self, run: int, chosen: Ints) -> Variables:
        every = self.reference.variables(run)
        return {name: x[chosen] for name, x in every.items() if name in self.settings.variables}

    def _median(self, run: int) -> Bias:
        chosen, ratios = self._ions_of(run)
        if len(chosen) < (1 if self.kind == "named" else MIN_FOR_MEDIAN):
            return Bias()
        return Bias(float(np.median(ratios)), ions=len(chosen))

    def _final(self, run: int) -> Bias:
        method, (chosen, ratios) = self.settings.method, self._ions_of(run)
        if method == "median" or len(chosen) < MIN_FOR_CURVES or run == self.reference.base:
            return self._median(run)
        if method == "auto":
            return self._robust(run, _ROUNDS)
        if name := _LOWESS.get(method):
            x = self.reference.variables(run).get(name, np.zeros(len(self.group)))[chosen]
            if not np.ptp(x):
                return self._median(run)
            return Bias(0.0, {name: baselines.lowess_curve(x, ratios)}, ions=len(chosen))
        model = Model(self._variables(run, chosen), ratios, self.settings.max_knots)
        return model.stepwise(1 if method == "top-variable" else None)

    def _robust(self, run: int, round_number: int) -> Bias:
        """One step of reweighted least squares, from the residuals of the round before."""
        chosen, ratios = self._ions_of(run)
        if len(chosen) < MIN_FOR_CURVES or run == self.reference.base:
            return self._median(run)
        precision, is_last = self.precision[chosen], round_number == _ROUNDS
        error = np.abs(ratios - self.log_bias[run, chosen]) * np.sqrt(precision)
        error /= max(1.4826 * float(np.median(error)), 1e-3)
        # Huber's weights let the first round reach a strong bias; the bisquare then drops outliers.
        if round_number == 0:
            weights = precision * 1.345 / np.maximum(error, 1.345)
        else:
            weights = precision * np.maximum(1 - (error / 4.685) ** 2, 0) ** 2
        # An ion that only some runs have is level among them, even if it has changed.
        weights *= (self.runs_seen[chosen] / len(self.biases)) ** 2
        most = _FINAL_IONS if is_last else _SEARCH_IONS
        kept = (weights > 0) & (self.lot[chosen] < most / len(chosen))
        variables = self._variables(run, chosen[kept])
        if round_number == 0:
            variables.pop("abundance", None)
        knots = self.settings.max_knots // (1 if is_last else 2)
        fold = self.fold[chosen[kept]] if is_last else None
        model = Model(variables, ratios[kept], knots, weights[kept], fold, detailed_time=True)
        return model.selected() if is_last else model.rough()

    def _scale_by_low_cv(self) -> None:
        trusted, base = self.ions.trusted & self.allowed, self.reference.base
        offsets, self.unchanged = baselines.low_cv_offsets(self.ions.logs, trusted)
        offsets -= 0 if base is None else np.nan_to_num(offsets[base])
        counts = trusted[:, self.unchanged].sum(1).tolist()
        self.kind = "low-cv"
        self._apply(
            [Bias(float(x), ions=n) if n else Bias() for x, n in zip(offsets, counts, strict=True)]
        )
