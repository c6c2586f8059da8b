"""The compiled scores against the paper's formulas, written out plainly."""

from itertools import combinations

import numpy as np
import pytest
from studies import curate_traces, simulated, traces_of

from dia_plugins.curation import CurationSettings
from dia_plugins.curation.fitness import evaluate, fitness_of
from dia_plugins.curation.genetic import exhaustive_search
from dia_plugins.peaks.candidates import candidate_flag, chromatographic_score
from dia_plugins.peaks.observations import MassLimits, ObservedTraces, ShapeGate, observe, peak_set


def cos(u, v):
    return u @ v / np.linalg.norm(u) / np.linalg.norm(v)


def plain_subscores(traces, subset):
    """Per observation, in the order (run, label)."""
    shape, rest, mass, areas, labels = [], [], [], [], []
    for (run, label), start in np.ndenumerate(traces.start_min):
        first, last = (
            round((t - traces.first_min[run]) / traces.step_min[run])
            for t in (start, traces.end_min[run, label])
        )
        x = traces.intensities[run, label, subset, first : last + 1].astype(float)
        e = abs(traces.mass_errors_ppm[run, label, subset, first : last + 1])
        consensus = (x / x.max(1, keepdims=True)).mean(0)
        c = np.sort([cos(trace, consensus) for trace in x])
        shape.append(c.mean())
        rest.append(c[:-1].mean())
        mass.append(np.interp((x * e).sum(1) / x.sum(1), [3, 30], [1, 0]).mean())
        areas.append(x.sum(1))
        labels.append(label)
    shape, rest, mass, areas, labels = map(np.array, (shape, rest, mass, areas, labels))
    quarter = len(areas) // 4
    trusted = (shape >= np.sort(shape)[-quarter]) & (mass >= np.sort(mass)[-quarter])
    if not trusted.any():
        trusted = (shape >= np.sort(shape)[-(quarter // 2)]) | (
            mass >= np.sort(mass)[-(quarter // 2)]
        )
    own = np.array(
        [cos(a, areas[labels == label].mean(0)) for a, label in zip(areas, labels, strict=True)]
    )
    best = np.array([cos(a, areas[trusted].sum(0)) for a in areas])
    library = np.array([cos(a, traces.library[subset]) for a in areas])
    return shape, rest, mass, library, own, best, areas.sum(1) / areas.max(1)


PUBLISHED = {"preset": "qe-dia", "mass_tolerance_ppm": 3, "mass_cutoff_ppm": 30}
STUDY = {"targets": 4, "runs": 8, "heavy": True, "interfered": 1, "wrong_picks": 0, "absent": 0}


def test_subscores_and_avg_score():
    for analyte in simulated(**STUDY):
        peaks = curate_traces([analyte.traces], steps=["suitability"], **PUBLISHED).peaks
        shape, rest, mass, library, own, best, _ = plain_subscores(analyte.traces, list(range(6)))
        assert peaks["shape"] == pytest.approx(shape * rest)
        assert peaks["mass"] == pytest.approx(mass)
        assert peaks["library"] == pytest.approx(library)
        assert peaks["profile"] == pytest.approx(own * best)
        score = (shape * rest) ** 9.5 * library**4.5 * mass**2.5 * (own * best) ** 0.5
        assert peaks["score"] == pytest.approx(score)
        gates = (library >= 0.7) & (mass >= 0.7) & (shape * rest >= 0.85) & (own * best >= 0.9)
        assert (peaks["suitable"] == gates & (score >= 0.1)).all()


def test_fitness_of_every_subset_and_the_best_of_them():
    settings = CurationSettings(**PUBLISHED)
    traces = simulated(**STUDY)[0].traces
    seen = observe(
        ObservedTraces(*[traces.intensities] * 2, traces.mass_errors_ppm, traces.library),
        peak_set(traces.input_indices, traces.has_chromatogram, np.arange(6)),
        MassLimits(np.zeros(8), 3.0, 30.0),
        ShapeGate(settings.signal_floor, settings.consecutive_points),
    )
    fitness = fitness_of(seen, np.zeros((6, 6)), np.ones(6), 30.0, settings.as_tuple())
    values = {}
    pool_spread = plain_subscores(traces, list(range(6)))[-1]
    for subset in (list(s) for size in (3, 4, 5, 6) for s in combinations(range(6), size)):
        shape, rest, mass, library, own, best, spread = plain_subscores(traces, subset)
        transformed = np.interp(library.mean(), [0, 0.665, 0.7, 0.85, 1], [0, 0.1, 0.85, 1, 1])
        expected = 0.945 * (own.mean() * best.mean() + shape.mean() * rest.mean())
        expected += 0.005 * (spread / pool_spread).mean() + 0.05 * mass.mean() + 0.05 * transformed
        values[tuple(subset)] = expected if len(subset) >= 4 else -np.inf
        found = evaluate(fitness, np.isin(range(6), subset)[None])[0]
        assert found == pytest.approx(values[tuple(subset)])
    assert tuple(np.flatnonzero(exhaustive_search(fitness))) == max(values, key=values.get)


def test_shape_is_zero_unless_two_transitions_rise_together():
    together = [[0, 1, 2, 1, 0], [0, 2, 4, 2, 0]]
    briefly = [[0, 1, 2, 1, 0], [0, 0, 4, 2, 0]]
    traces = traces_of([together, briefly], 10, 10.4)
    peaks = curate_traces([traces], steps=["suitability"], preset="qe-dia").peaks
    assert peaks["shape"] == pytest.approx([1, 0])


def test_the_flag_needs_the_same_three_transitions_and_may_start_at_the_first_point():
    traces = np.array(
        [
            [1, 1, 1, 0, 1, 1, 1, 0],
            [1, 1, 1, 0, 1, 1, 1, 0],
            [1, 1, 1, 0, 1, 1, 0, 0],
            [0, 0, 0, 0, 0, 1, 1, 0],
        ],
        np.float32,
    )
    assert candidate_flag(traces, 3).tolist() == [1, 1, 1, 0, 0, 0, 0, 0]


def test_chromatographic_score():
    rng = np.random.default_rng(0)
    x, library, profile = (
        rng.uniform(1, 99, (20, 9)).astype(np.float32),
        rng.random(20),
        rng.random(20),
    )
    score, match = chromatographic_score(x, np.ones(9, np.float32), library, profile)
    q = np.array([(cos(point, library) * cos(point, profile)) ** 3 for point in x.T])
    smooth = [np.median(q[max(t - 1, 0) : t + 2]) for t in range(9)]
    assert match == pytest.approx(q, rel=1e-4)
    assert score == pytest.approx(smooth * np.log2(1 + x).sum(0) ** 3, rel=1e-4)


def test_published_boundaries_end_at_the_first_point_under_five_percent():
    profile = np.array([0, 1, 2, 4, 6, 20, 60, 100, 70, 40, 20, 10, 4, 2, 1, 0])
    traces = traces_of([np.outer([5, 4, 3, 2, 1], profile)], 10.5, 10.9)
    peaks = curate_traces([traces], preset="qe-dia").peaks
    assert [peaks[name].item() for name in ("start_min", "apex_min", "end_min")] == pytest.approx(
        [10.3, 10.7, 11.2]
    )
