"""Scores of a candidate peak from its agreement with other runs."""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.compiled import compiled, dot, order_of
from dia_plugins.scoring.features import FEATURES

_HAS_FIXED_TERM = np.flatnonzero([feature.fixed is not None for feature in FEATURES])
_FIXED_WEIGHTS, _FIXED_UNKNOWN = np.array([one.fixed for one in FEATURES if one.fixed]).T.copy()


class ScoredApexes(NamedTuple):
    """Some candidate peaks of one label, sorted by run."""

    run: Ints
    apex: Ints
    common_min: Floats  # the apex on the common time scale
    features: Floats  # (place, FEATURES)
    rows: Records  # the same memory, by name


@compiled
def fixed_scores(features: Floats) -> Floats:
    scores = np.zeros(len(features))
    for n in range(len(features)):
        for k, column in enumerate(_HAS_FIXED_TERM):
            value = features[n, column]
            scores[n] += _FIXED_WEIGHTS[k] * (_FIXED_UNKNOWN[k] if np.isnan(value) else value)
    return scores


@compiled
def best_of_each_run(runs: Ints, scores: Floats) -> Ints:
    """The first row with the highest score; `runs` is sorted."""
    best, count = np.empty(len(runs), np.int64), 0
    for n in range(len(runs)):
        if n == 0 or runs[n] != runs[n - 1]:
            best[count], count = n, count + 1
        elif scores[n] > scores[best[count - 1]]:
            best[count - 1] = n
    return best[:count]


@compiled
def compare_with_other_runs(found: ScoredApexes, spectra: Floats, spread_min: Floats) -> Floats:
    """Score time and spectrum against the other runs' best candidates, and return their time.

    Each of those counts by its evidence.
    """
    best = best_of_each_run(found.run, fixed_scores(found.features))
    weights, times_min = np.zeros(len(spread_min)), np.zeros(len(spread_min))
    for n in best:
        weights[found.run[n]] = (found.rows[n].coeluting_snr + 0.01) ** 2
        times_min[found.run[n]] = found.common_min[n]
    runs = found.run[best]
    expected_min = others_median(times_min, weights, runs[order_of(times_min[runs])])
    _compare(found, spectra, best, weights, expected_min, spread_min)
    return expected_min


@compiled
def _compare(
    found: ScoredApexes,
    spectra: Floats,
    best: Ints,
    weights: Floats,
    expected_min: Floats,
    spread_min: Floats,
) -> None:
    fragments, rows = spectra.shape[1], found.rows
    profiles, total, others = (
        np.zeros((len(weights), fragments)),
        np.zeros(fragments),
        np.empty(fragments),
    )
    for n in best:
        for j in range(fragments):
            profiles[found.run[n], j] = weights[found.run[n]] * spectra[n, j]
            total[j] += profiles[found.run[n], j]
    for n, run in enumerate(found.run):
        for j in range(fragments):
            others[j] = total[j] - profiles[run, j]
        error = np.log1p(abs(found.common_min[n] - expected_min[run]) / spread_min[run])
        match = dot(spectra[n], others) / max(np.sqrt(dot(others, others)), 1e-12)
        rows[n].study_time_error = error
        rows[n].study_spectrum_match = np.nan if np.isnan(error) else match


@compiled
def spectra_at(height: Floats, label: int, top: Ints, found: ScoredApexes) -> Floats:
    """(candidate, fragment) square roots of the heights at the apex, scaled to unit length."""
    runs, apexes, spectra = found.run, found.apex, np.zeros((len(found.run), len(top)))
    for n in range(len(runs)):
        total = 1e-30
        for j in top:
            total += height[runs[n], label, j, apexes[n]]
        for i, j in enumerate(top):
            spectra[n, i] = np.sqrt(height[runs[n], label, j, apexes[n]] / total)
    return spectra


@compiled
def others_median(values: Floats, weights: Floats, order: Ints) -> Floats:
    """For each run, the weighted median of the other runs' values; NaN if they have no weight.

    `order` has the runs that have weight, by rising value.
    """
    medians, rank = np.full(len(values), np.nan), np.full(len(values), len(order))
    passed, total = np.empty(len(order)), 0.0
    for place, run in enumerate(order):
        total += weights[run]
        passed[place], rank[run] = total, place
    for run, weight in enumerate(weights):
        place = np.searchsorted(passed, (total - weight) / 2)
        if place >= rank[run]:  # from there on, the running sum holds the run's own weight too
            place = max(np.searchsorted(passed, (total + weight) / 2), rank[run] + 1)
        if place < len(order):
            medians[run] = values[order[place]]
    return medians
