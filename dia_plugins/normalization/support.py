"""How much normalization the data support: none, one factor for each run, or curves."""

from dataclasses import replace

import numpy as np

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.compiled import finite_median
from dia_plugins.data.mapping import Mapper, map_in_turn
from dia_plugins.normalization import tuning
from dia_plugins.normalization.ions import IonAreas
from dia_plugins.normalization.reference import residuals_of
from dia_plugins.normalization.run_bias import Normalization, normalize
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.unchanged import groups_of


def has_no_signal(ions: IonAreas, among: Bools) -> Bools:
    """(run,) its median ion has under NO_SIGNAL of what the fuller runs have."""
    own = np.flatnonzero(among & (np.isfinite(ions.logs).sum(0) > 1))
    logs = ions.logs[:, own[:: len(own) // tuning.SUPPORT_IONS + 1]]
    ratios = logs - np.nanquantile(logs, 0.75, axis=0, method="higher") if logs.size else logs
    return np.array(list(map(finite_median, ratios.astype(float)))) < np.log2(tuning.NO_SIGNAL)


def is_small(ions: IonAreas) -> bool:
    """Whether there are too few ions to assume that most are unchanged, or to show which."""
    return bool((ions.trusted.sum(0) > 1).sum() < tuning.MIN_FOR_CURVES)


def move_together(ions: IonAreas) -> bool:
    """Whether one factor for each run levels nearly all ions, as after unequal loading."""
    plain = normalize(ions, NormalizationSettings(method="median"))
    spread = _spread(ions.logs - plain.log_bias, ions.trusted)
    spread = spread[np.isfinite(spread)]
    return len(spread) >= tuning.MIN_FOR_MEDIAN and bool(
        (spread < tuning.STEADY_SD).mean() >= tuning.NEARLY_ALL
    )


def normalize_as_supported(
    ions: IonAreas,
    settings: NormalizationSettings,
    named: Bools | None = None,
    base: int | None = None,
    *,
    held_out: Bools | None = None,
    map_runs: Mapper = map_in_turn,
) -> Normalization:
    """As `normalize`, but in a small study the default must prove itself on held-out proteins.

    A run's own cross-validation is too kind there, since the same ions chose the unchanged set.
    """
    result = normalize(ions, settings, named, base, held_out=held_out, map_runs=map_runs)
    count = result.unchanged.sum()
    if settings.method != "auto" or result.unchanged_set != "found" or count >= tuning.SURE_CURVES:
        return result
    runs = np.flatnonzero(ions.trusted.any(1))
    runs = runs[np.unique(np.linspace(0, len(runs) - 1, tuning.SUPPORT_RUNS).astype(int))]
    offered = np.arange(len(ions.protein)) if held_out is None else np.flatnonzero(~held_out)
    curves, found, plain = _held_out_spreads(ions.part(runs, offered), settings)
    keeps_set = count >= tuning.SURE_SET or settings.unchanged == "found" or _is_less(found, plain)
    if _is_less(curves, found if keeps_set else plain):
        return result
    median = settings.model_copy(update={"method": "median", "unchanged": "all"})
    lower = normalize(
        ions, median, result.unchanged if keeps_set else None, base, held_out=held_out
    )
    return replace(lower, unchanged_set="found" if keeps_set else "all", stepped_down=True)


def _held_out_spreads(ions: IonAreas, settings: NormalizationSettings) -> list[Floats]:
    """Each ion's SD after fits without its protein: of curves, and of the median of the unchanged
    set and of all ions."""
    group, median = groups_of(ions.protein), NormalizationSettings(method="median")
    fold = (
        np.random.default_rng(settings.seed).permutation(group.max() + 1)[group]
        % tuning.SUPPORT_FOLDS
    )
    logs = np.repeat(ions.logs[None], 3, 0)
    for out in fold == np.arange(tuning.SUPPORT_FOLDS)[:, None]:
        curves = normalize(ions, settings, held_out=out)
        medians = (normalize(ions, median, one, held_out=out) for one in (curves.unchanged, None))
        logs[:, :, out] -= [fit.log_bias[:, out] for fit in (curves, *medians)]
    return [_spread(one, ions.trusted) for one in logs]


def _spread(logs: Floats, trusted: Bools) -> Floats:
    freedom = trusted.sum(0) - 1.0
    squares = (residuals_of(logs, trusted)[1] ** 2).sum(0)
    return np.sqrt(squares / np.where(freedom > 0, freedom, np.nan))


def _is_less(spread: Floats, other: Floats) -> bool:
    """By more than the standard error. Ratios keep ions that truly change from deciding it."""
    ratios = np.log((spread + 1e-3) / (other + 1e-3))
    ratios = ratios[np.isfinite(ratios)]
    return len(ratios) > 1 and bool(ratios.mean() < -ratios.std(ddof=1) / np.sqrt(len(ratios)))
