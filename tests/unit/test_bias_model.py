"""The normalization's arithmetic, against other programs, hand calculation and planted bias."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.stats import mannwhitneyu
from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

from dia_plugins.data.splines import Curve, Smoother, Term, basis, nodes_of, sums_of_products
from dia_plugins.normalization import assumptions, diagnostics
from dia_plugins.normalization.baselines import low_cv_offsets
from dia_plugins.normalization.ions import IonAreas, properties_of
from dia_plugins.normalization.run_bias import normalize
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.stepwise import Sample, fit_selected, fit_stepwise
from dia_plugins.normalization.unchanged import rank_invariant


class Planted:
    """Runs with their own biases; in the first half, a share of the proteins has doubled."""

    def __init__(self, count=2400, runs=6, share=1 / 3, per_protein=4, tied_to=None, missing=0):
        random = np.random.default_rng(1)
        protein = np.arange(count) // per_protein
        amount, stickiness, lot = random.normal(size=(3, count))[:, protein]
        level = 18 + 2 * amount + random.normal(0, 1.5, count)
        time = 50 + 10 * stickiness + random.uniform(-30, 30, count)
        length = random.integers(7, 25, count).astype(float)
        key = {None: lot, "abundance": amount, "time": stickiness}[tied_to]
        self.changed, self.up = key > np.quantile(key, 1 - share), np.arange(runs) < runs // 2
        offset, phase, slope = random.normal(0, [0.4, 3, 0.02], (runs, 3)).T[..., None]
        self.bias = offset + 0.4 * np.sin(time / 12 + phase) + slope * (length - 15)
        logs = level + self.bias + np.outer(self.up, self.changed)
        logs += random.normal(0, 0.2, logs.shape)
        signal = logs + random.normal(0, 0.7, logs.shape)
        logs[signal < np.quantile(signal, missing)] = np.nan
        self.ions = IonAreas(
            logs=logs.astype(np.float32),
            trusted=np.isfinite(logs),
            times_min=np.tile(time, (runs, 1)),
            properties={"length": length, "precursor_mz": random.uniform(400, 900, count)},
            protein=protein,
        )

    def normalize(self, named=None, base=None, **settings):
        return normalize(self.ions, NormalizationSettings(**settings), named, base)

    def error(self, result):
        """What is left of the bias in each ion's ratio between the halves."""
        left = self.bias - result.log_bias
        return left[self.up].mean(0) - left[~self.up].mean(0)


def test_the_variables_of_an_ion():
    found = properties_of(["HAAAAAAKR", "AAAK"], np.array([3.0, 2]), np.array([np.nan, np.nan]))
    assert {name: values.tolist() for name, values in found.items()} == {
        "length": [9, 4],
        "charge_density": [1, 1],
        "mobile_protons": [-1, 0],
    }


def test_knots_are_quantiles_of_the_distinct_values():
    assert nodes_of(np.append(np.arange(22.0), [0] * 99), 35) == pytest.approx(np.arange(7) * 3.5)
    assert nodes_of(np.arange(19.0), 35).tolist() == [0, 18]
    assert len(nodes_of(np.arange(999.0), 35)) == 37


def test_reml_agrees_with_a_mixed_model():
    random = np.random.default_rng(0)
    x = np.append(random.random(298), [0, 1])
    y, nodes = np.sin(6 * x) + random.normal(0, 0.3, 300), nodes_of(x, 15)
    line, hinges = np.column_stack([np.ones(300), x]), np.maximum(x[:, None] - nodes[1:-1], 0)

    spec = VCSpec(["knots"], [[list(map(str, range(15)))]], [[hinges]])
    with warnings.catch_warnings(action="ignore"):
        mixed = MixedLM(y, line, np.zeros(300), exog_vc=spec).fit(reml=True, method="powell")
        fitted = mixed.fittedvalues

    sums = sums_of_products([Term(x, nodes)], y, np.ones(300), np.zeros(300, np.int64))[0]
    smoothing = Smoother(sums, 2, nodes, 300).smoothing(np.eye(len(sums))[1])
    assert smoothing == pytest.approx(mixed.scale / mixed.vcomp[0], rel=0.01)
    assert fit_stepwise(Sample({"x": x}, y), 15).at({"x": x}) == pytest.approx(fitted, abs=1e-3)


def test_stepwise_lines_are_successive_regressions():
    random = np.random.default_rng(0)
    weak, other = random.integers(0, 9, (2, 200)).astype(float)
    strong = weak + other
    y = residual = strong + 0.2 * weak + random.normal(size=200)
    bias = fit_stepwise(Sample({"weak": weak, "same": np.ones(200), "strong": strong}, y), 35)
    assert [step.term for step in bias.ranking] == ["strong", "weak"]
    for step, x in zip(bias.ranking, (strong, weak), strict=True):
        before, residual = residual.var(), residual - np.polyval(np.polyfit(x, residual, 1), x)
        assert (step.deviance, step.removed) == pytest.approx(
            (residual.var(), before - residual.var())
        )
    assert y - bias.at({"weak": weak, "strong": strong}) == pytest.approx(residual)
    assert np.ptp(bias.curves["weak"].at(np.array([8, 99.0]))) == 0  # level beyond its range


def test_backfitting_reaches_the_joint_fit():
    random = np.random.default_rng(0)
    one, other = random.integers(0, 9, (2, 500)).astype(float)
    variables, weights = {"one": one, "both": one + other}, random.random(500)
    y = 2 * one - other + random.normal(size=500)
    bias = fit_selected(Sample(variables, y, weights, np.arange(500) % 5), 35)
    design, root = np.column_stack([np.ones(500), one, other]), np.sqrt(weights)
    expected = design @ np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]
    assert set(bias.curves) == {"one", "both"}
    assert bias.at(variables) == pytest.approx(expected, abs=1e-3)


def test_a_variable_that_says_nothing_is_seldom_kept():
    random, fold = np.random.default_rng(0), np.arange(200) % 5
    fits = [
        fit_selected(Sample({"x": x}, y, fold=fold), 35)
        for x, y in random.normal(size=(100, 2, 200))
    ]
    assert sum("x" in bias.curves for bias in fits) <= 12


def test_curves_are_straight_between_crowded_nodes():
    nodes, values = np.array([0, 1e-6, 2e-6, 3, 3.0001, 50]), np.array([1, -4, 2, 0, 7, 3.0])
    x = np.concatenate([nodes, nodes + 5e-7, np.linspace(-5, 55, 999)])
    assert basis(x, nodes) @ values == pytest.approx(Curve(nodes, values).at(x), abs=1e-8)


def test_a_length_bias_that_turns_along_the_gradient_is_followed():
    random = np.random.default_rng(0)
    variables = {"retention_time": random.random(2000), "length": random.uniform(7, 25, 2000)}
    truth = (variables["retention_time"] - 0.5) * (variables["length"] - 16) / 5
    y, fold = truth + random.normal(0, 0.2, 2000), np.arange(2000) % 5
    bias = fit_selected(Sample(variables, y, fold=fold), 35)
    assert (bias.at(variables) - truth).std() < 0.03 < truth.std() / 5


@pytest.mark.parametrize(
    "design",
    [
        {"share": 0},
        {},
        {"per_protein": 1},
        {"runs": 2},
        {"missing": 0.3},
        {"tied_to": "abundance"},
        {"tied_to": "time"},
    ],
    ids=str,
)
def test_bias_goes_and_a_change_in_a_third_stays(design):
    study = Planted(**design)
    error = study.error(study.normalize())
    assert abs(error.mean()) < 0.03
    assert abs(error[study.changed].sum()) <= 0.04 * study.changed.sum()
    assert error.std() < 0.05


def test_the_usual_methods_go_wrong_there_unless_told_what_is_unchanged():
    study = Planted()
    for method in ("median", "lowess-time"):
        assert study.error(study.normalize(method=method)).mean() < -0.08
    told = study.error(study.normalize(~study.changed, method="lowess-time"))
    assert abs(told.mean()) < 0.02


def test_the_found_set_is_the_planted_one():
    study = Planted()
    result = study.normalize()
    assert result.unchanged[~study.changed].mean() > 0.9
    assert result.unchanged[study.changed].mean() < 0.01
    assert assumptions.check(result, np.ones(6)).changed_share == pytest.approx(1 / 3, abs=0.04)
    assert {bias.ranking[0].term for bias in result.biases} == {"retention_time"}
    assert sum("precursor_mz" in bias.curves for bias in result.biases) <= 1


@pytest.mark.parametrize("method", ["auto", "published"])
def test_a_base_run_stays_and_the_others_come_to_it(method):
    study = Planted(share=0)
    result = study.normalize(base=2, method=method, unchanged="all")
    assert not result.log_bias[2].any()
    assert (study.bias - study.bias[2] - result.log_bias).std() < 0.05


def test_published_pairs_do_not_depend_on_other_runs():
    study, settings = Planted(), NormalizationSettings(method="published", unchanged="all")
    pair = normalize(study.ions.part(np.arange(2), np.arange(2400)), settings, base=0)
    whole = normalize(study.ions, settings, base=0)
    assert whole.log_bias[1] == pytest.approx(pair.log_bias[1], abs=1e-5)
    logs = study.ions.logs[:2].astype(float)
    assert pair.reference.variables(1)["abundance"] == pytest.approx(np.log10(2**logs).mean(0))


def test_rank_invariance_drops_the_ions_that_move():
    logs = np.tile(np.arange(9.0), (3, 1))
    logs[1, 0], logs[2, 7], logs[0, 8] = 20, -5, np.nan
    assert np.flatnonzero(~rank_invariant(logs, 0.75)).tolist() == [0, 7, 8]


def test_low_cv_scaling_by_hand():
    # With equal totals, ions 0 and 1 have the lowest CVs; their sums are 30 and 60.
    areas = np.array([[10, 20, 10, 40, 20], [20, 40, 90, 10, 5.0]])
    offsets, steady = low_cv_offsets(np.log2(areas), np.ones((2, 5), bool))
    assert steady.tolist() == [True, True, False, False, False]
    assert 2**offsets == pytest.approx([30 / 45, 60 / 45])


def test_residuals_by_tenth_and_by_charge():
    study = Planted(count=400, runs=2, share=0)
    result, charge = study.normalize(base=0, method="none"), np.arange(400) % 2 + 2.0
    tables = diagnostics.residual_tables(result, charge)
    ratios, length = (
        np.diff(study.ions.logs.astype(float), axis=0)[0],
        study.ions.properties["length"],
    )
    tenth = np.searchsorted(np.quantile(length, np.arange(1, 10) / 10), length)
    medians = [np.median(ratios[tenth == number]) for number in np.unique(tenth)]
    assert tables["bias"].query("Variable == 'length'").Before.tolist() == pytest.approx(medians)
    expected = mannwhitneyu(ratios[::2], ratios[1::2], method="asymptotic").pvalue
    assert tables["charges"].PValue.tolist() == pytest.approx([expected] * 2)


@pytest.mark.parametrize("method", ["auto", "published", "lowess-time"])
def test_runs_can_be_fitted_elsewhere_one_at_a_time(method):
    study, sizes = Planted(count=600), []

    def elsewhere(function, items, task):
        for number in range(len(items)):
            sizes.append(len(sent := pickle.dumps((function, items[number : number + 1]))))
            copy, [item] = pickle.loads(sent)
            yield pickle.loads(pickle.dumps(copy(item)))

    result = normalize(study.ions, NormalizationSettings(method=method), map_runs=elsewhere)
    assert result.log_bias == pytest.approx(study.normalize(method=method).log_bias)
    assert len(sizes) >= 6
    assert max(sizes) < 600 * 8 * 8  # four variables, ratios, weights and folds of one run


def test_cvs_by_hand():
    logs = np.log2([[1, 5, 4.0], [2, 5, 9], [3, 99, 9]])
    trusted = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 0]], bool)
    assert diagnostics.cvs(logs, trusted) == pytest.approx([0.5, 0, np.nan], nan_ok=True)
