"""Every method on a sample of the study, judged on ions that it was not fitted on."""

from functools import partial
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import finite_median
from dia_plugins.data.mapping import Mapper, map_in_turn
from dia_plugins.normalization import tuning
from dia_plugins.normalization.diagnostics import cvs
from dia_plugins.normalization.ions import IonAreas, mean_over_runs
from dia_plugins.normalization.run_bias import Normalization
from dia_plugins.normalization.settings import Method, NormalizationSettings
from dia_plugins.normalization.support import normalize_as_supported
from dia_plugins.normalization.unchanged import groups_of

_EDGES = np.linspace(-3.05, 3.05, 62)  # of M
_METHODS: dict[str, dict[str, Any]] = {name: {"method": name} for name in get_args(Method)} | {
    "abundance-only": {"method": "published", "variables": ("abundance",)}
}
_CVS = "MedianCV", "MedianCVWithinConditions", "MedianCVUnchanged"


class _Trial(NamedTuple):
    """A sample of the study, and its ions' roles."""

    ions: IonAreas
    named: Bools | None
    base: int | None
    held_out: Bools
    unchanged: Bools  # as the chosen method found
    condition: Ints  # by run


def compare_methods(
    chosen: Normalization,
    settings: NormalizationSettings,
    named: Bools | None,
    condition: Ints,
    map_methods: Mapper = map_in_turn,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each method's CVs, and its density of M. `condition` numbers the runs, -1 where unknown."""
    runs, sample, held_out = _sample(chosen, named, condition, settings.seed)
    base = chosen.reference.base
    trial = _Trial(
        ions=chosen.reference.ions.part(runs, sample),
        named=None if named is None else named[sample],
        base=None if base is None else int(np.flatnonzero(runs == base)[0]),
        held_out=held_out,
        unchanged=chosen.unchanged[sample],
        condition=condition[runs],
    )
    names = list(_METHODS) if settings.compare and held_out.any() else []
    tried = [settings.model_copy(update=_METHODS[name]) for name in names]
    found = map_methods(partial(_try, trial), tried, "")
    rows, densities = [], []
    for name, (medians, density) in zip(names, found, strict=True):
        rows.append((name, name == settings.method, *medians, held_out.sum(), len(runs)))
        densities += [(name, *point) for point in density]
    return (
        pd.DataFrame(rows, columns=["Method", "Chosen", *_CVS, "Precursors", "Runs"]),
        pd.DataFrame(densities, columns=["Method", "Log2Ratio", "Density"]),
    )


def _try(
    trial: _Trial, settings: NormalizationSettings
) -> tuple[list[float], list[tuple[float, float]]]:
    """The medians of _CVS and the density of M, on the held-out ions."""
    ions, held_out, condition = trial.ions, trial.held_out, trial.condition
    named = None if settings.method == "low-cv" else trial.named
    result = normalize_as_supported(ions, settings, named, trial.base, held_out=held_out)
    logs, trusted = (ions.logs - result.log_bias)[:, held_out], ions.trusted[:, held_out]
    overall = cvs(logs, trusted)
    groups = (condition == number for number in np.unique(condition[condition >= 0]))
    within = np.concatenate([np.zeros(0), *(cvs(logs[at], trusted[at]) for at in groups)])
    medians = map(finite_median, (overall, within, overall[trial.unchanged[held_out]]))
    return list(medians), _density(logs, trusted)


def _sample(
    chosen: Normalization, named: Bools | None, condition: Ints, seed: int
) -> tuple[Ints, Ints, Bools]:
    """Runs in pairs of one condition, and whole proteins, of which some are held out."""
    ions, base = chosen.reference.ions, chosen.reference.base
    runs = np.flatnonzero(ions.trusted.any(1))
    if len(runs) > tuning.COMPARED_RUNS:
        firsts = np.linspace(0, len(runs) - 2, tuning.COMPARED_RUNS // 2).astype(int)
        runs = runs[np.argsort(condition[runs], kind="stable")][np.append(firsts, firsts + 1)]
    runs = np.unique(runs if base is None else np.append(runs, base))
    shared, group = ions.trusted[runs].sum(0) > 1, groups_of(ions.protein)
    in_sample, in_test = np.random.default_rng(seed).random((2, group.max() + 1))[:, group]
    is_named = np.zeros(len(group), bool) if named is None else named
    sample = np.flatnonzero(
        shared & (in_sample * shared.sum() < tuning.COMPARED_IONS) | shared & is_named
    )
    # A large named set can spare some of its ions; a few standards cannot.
    spare = ~is_named | (is_named.mean() > 0.5)
    return runs, sample, (spare & (in_test < tuning.HELD_OUT))[sample]


def _density(logs: Floats, trusted: Bools) -> list[tuple[float, float]]:
    ratios = (logs - mean_over_runs(logs, trusted))[trusted]
    heights = np.histogram(ratios, _EDGES)[0] / (len(ratios) * np.diff(_EDGES))
    return list(zip((_EDGES[1:] + _EDGES[:-1]) / 2, heights, strict=True))
