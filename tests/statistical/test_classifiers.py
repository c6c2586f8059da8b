"""Classifiers on feature tables with planted truth."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dia_plugins.scoring import trees
from dia_plugins.scoring.features import Feature, FeatureTable, FixedTerm, Scope
from dia_plugins.scoring.folds import Folds
from dia_plugins.scoring.model import Scaling
from dia_plugins.scoring.networks import Networks
from dia_plugins.scoring.qvalues import group_q_values
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.training import train
from skyline_tool import InputError
from skyline_tool.formats.model import load_model, save_model

ONE_TREE = {"feature": [[[0] * 7]], "threshold": [[[0] * 7]], "leaf": [[[0] * 8]]}


def planted(targets, decoys, shifts=(2.5, 2, 1.5, 0, 0), candidates=3, seed=0):
    """Normal noise. In half of the targets, the last candidate is shifted. Also returns which."""
    measurement = np.arange(targets + decoys).repeat(candidates)
    is_true = (measurement < targets // 2) & (np.diff(measurement, append=-1) != 0)
    values = np.random.default_rng(seed).normal(size=(len(measurement), len(shifts)))
    values += np.outer(is_true, shifts)
    names = (*"abcde", *map(str, range(150)))[: len(shifts)]
    table = FeatureTable(
        features=tuple(Feature(n, fixed=FixedTerm(1.0) if n == "b" else None) for n in names),
        values=values.astype(np.float32),
        is_independent=np.ones(len(measurement), bool),
        measurement=measurement,
        is_decoy=measurement >= targets,
        family=measurement,
        likeness=np.zeros(len(measurement)),
    )
    return table, is_true


def classify(table, settings, model=None):
    """The classifier's fields, and the `scores` and `chosen` rows that it gives the table."""
    classifier = train(table, settings, model)
    scores = classifier.scores(table)
    return SimpleNamespace(**vars(classifier), scores=scores.of_run, chosen=scores.chosen)


def accepted(table, result, fdr=0.01):
    rows = result.chosen
    return rows[
        (group_q_values(result.scores[rows], table.is_decoy[rows], rows) <= fdr)
        & ~table.is_decoy[rows]
    ]


@pytest.fixture(scope="module")
def ring():
    """True peaks lie far out on either side of c, which no straight line can use."""
    table, is_true = planted(3000, 3000, shifts=(1.5, 1.5, 3.5), candidates=1)
    table.values[::2, 2] *= -1
    return table, is_true, classify(table, ScoringSettings())


def test_networks_learn_what_a_line_cannot_and_keep_the_error_rate(ring):
    table, is_true, result = ring
    assert result.kind == "networks" and len(result.model.networks) == 12
    assert result.found["networks"] > 2 * result.found["linear"]
    assert 1 - is_true[accepted(table, result)].mean() <= 0.01
    first_layers = result.model.networks.layers[0]
    assert len({layer.tobytes() for layer in first_layers}) == 12


def test_trees_learn_it_too_where_decoys_are_too_few_for_networks():
    table, is_true = planted(800, 800, shifts=(1.5, 1.5, 3.5), candidates=1)
    table.values[::2, 2] *= -1
    result = classify(table, ScoringSettings(fdr=0.05))
    assert result.kind == "trees" and result.found["trees"] > 1.3 * result.found["linear"]
    assert 1 - is_true[accepted(table, result, 0.05)].mean() <= 0.06


def test_trees_give_what_they_give_in_lightgbm():
    import lightgbm

    values = np.random.default_rng(0).normal(size=(300, 4)).astype(np.float32)
    is_target, linear = values[:, 0] * values[:, 1] > 0, values[:, 2] + 2
    ours = trees.train_trees(values, is_target, np.zeros(4, int), [(np.arange(300), linear)], 7)
    data = lightgbm.Dataset(values, is_target, init_score=linear - 2)
    theirs = lightgbm.train(trees._BOOSTING | {"seed": 7}, data, 100)
    assert ours.corrections(values) == pytest.approx(theirs.predict(values, raw_score=True))


def test_networks_give_in_numpy_what_they_give_in_torch():
    import torch

    from dia_plugins.scoring.network_training import train_ensemble

    values = np.random.default_rng(0).normal(size=(5000, 7)).astype(np.float32)
    ensemble = train_ensemble(values, values[:, 0] > 1, [np.arange(5000)] * 3, 0, "cpu")
    each = ensemble(torch.from_numpy(values).expand(3, -1, -1)).detach().numpy()[..., 0]
    networks = Networks(ensemble.layers())
    assert networks.log_odds(values) == pytest.approx(each.mean(0), abs=1e-4)
    assert list(networks)[1].log_odds(values) == pytest.approx(each[1], abs=1e-4)


@pytest.mark.parametrize("classifier", ["linear", "networks", "auto"])
def test_with_labels_shuffled_nothing_is_found(classifier):
    table, _ = planted(1000, 1000)
    shuffled = np.random.default_rng(1).permutation(np.arange(2000) < 1000)
    table = replace(table, is_decoy=shuffled[table.measurement])
    assert len(accepted(table, classify(table, ScoringSettings(classifier=classifier)))) == 0


@pytest.mark.parametrize(
    ("size", "tried"),
    [(8, {"fixed"}), (60, {"fixed", "linear"}), (200, {"fixed", "linear", "trees"})],
)
def test_small_tables_step_down(size, tried):
    assert set(classify(planted(size, size)[0], ScoringSettings(fdr=0.001)).found) == tried


def test_the_best_of_many_useless_features_does_not_flatter_the_q_values():
    is_false = []
    for seed in range(12):
        table, is_true = planted(300, 300, shifts=(5, *[0] * 149), candidates=1, seed=seed)
        table.values[:, 1:] = table.values[:, :1] + 0.7 * table.values[:, 1:]
        is_false += list(~is_true[accepted(table, classify(table, ScoringSettings()))])
    assert len(is_false) > 1600 and np.mean(is_false) <= 0.012


@pytest.mark.parametrize("decoys", [500, 2000, 6000])
def test_the_error_rate_holds_for_any_number_of_decoys(decoys):
    table, is_true = planted(2000, decoys, candidates=1)
    rows = accepted(table, classify(table, ScoringSettings(classifier="linear")), 0.05)
    assert len(rows) > 850 and 1 - is_true[rows].mean() <= 0.05


def test_the_true_candidate_is_chosen():
    table, is_true = planted(600, 600)
    rows = classify(table, ScoringSettings()).chosen
    assert is_true[rows[:300]].mean() > 0.96


def test_a_few_giant_decoys_barely_matter():
    table, _ = planted(1000, 900, shifts=(3.5, 2, 1.5))
    table.values[:, 2] = np.exp(table.values[:, 2])  # an area
    before = len(accepted(table, classify(table, ScoringSettings())))
    table.values[-9::3, 2] *= 1e4
    assert len(accepted(table, classify(table, ScoringSettings()))) >= 0.97 * before > 400


def test_a_feature_that_only_targets_have_is_left_out():
    table, _ = planted(300, 300, shifts=(0, 0, 0))
    table.values[table.is_decoy, 2] = np.nan
    result = classify(table, ScoringSettings())
    assert result.lopsided == ("c",) and len(accepted(table, result)) == 0


@pytest.mark.parametrize(
    ("first", "in_run_score", "in_study_score"),
    [
        (Feature("study_mass_error_1"), True, True),
        (Feature("a", sign=1), True, True),
        (Feature("a", sign=-1), False, False),
        (Feature("a", networks_only=True), False, False),
        (Feature("a", Scope.STUDY), False, True),
    ],
)
def test_a_feature_is_used_as_declared_whatever_its_name(first, in_run_score, in_study_score):
    table, _ = planted(300, 300)
    table = replace(table, features=(first, *table.features[1:]))
    weights = classify(table, ScoringSettings()).model.weights
    assert np.sign(weights[:, 0]).tolist() == [in_run_score, in_study_score]


def test_scaling_is_numpys_interpolation_of_the_named_columns():
    table, _ = planted(200, 200)
    table.values[:, 2] = table.values[:, 2].round()  # so that knots coincide
    table.values[:3, 0] = np.nan, np.inf, -np.inf
    scaling = Scaling.fit(table, (table.features[2], table.features[0], table.features[1]))
    scaled = replace(scaling, features=(*scaling.features[:2], Feature("absent"))).apply(table)
    for n, column in enumerate((2, 0)):
        expected = np.interp(table.values[:, column], scaling.knots[n], scaling.levels[n])
        assert scaled[:, n] == pytest.approx(np.nan_to_num(expected), abs=1e-6)
    assert not scaled[:, 2].any()


def test_no_model_scores_a_family_that_it_learned_from():
    table, _ = planted(100, 100)
    table = replace(table, family=table.measurement % 37)
    folds, family = Folds.draw(table, np.random.default_rng(0)), np.arange(50)
    assert (folds.scored(family).sum(0) == 3).all()  # those outside the sample too
    for trained, scored in zip(folds.trained(table.family), folds.scored(family), strict=True):
        assert not set(table.family[trained]) & set(family[scored])


def test_a_saved_model_scores_a_table_too_small_to_train_on(ring, tmp_path):
    save_model(ring[2].model, tmp_path / "model.json")
    small, is_true = planted(16, 8, shifts=(1.5, 1.5, -5), candidates=1, seed=3)
    fresh, loaded = (
        classify(small, ScoringSettings(), model).scores
        for model in (ring[2].model, load_model(tmp_path / "model.json"))
    )
    assert loaded == pytest.approx(fresh, abs=1e-3)
    assert loaded[is_true].min() > loaded[~is_true].max()


@pytest.mark.parametrize("classifier", ["fixed", "linear", "networks", "auto"])
def test_the_saved_model_is_the_one_that_gave_the_scores(classifier, tmp_path):
    table, _ = planted(1000, 1000)
    used = classify(table, ScoringSettings(classifier=classifier, cross_validate=False))
    save_model(used.model, tmp_path / "model.json")
    again = classify(table, ScoringSettings(), load_model(tmp_path / "model.json"))
    assert again.scores == pytest.approx(used.scores, abs=1e-3)


@pytest.mark.parametrize("has_networks", [False, True])
def test_a_model_of_format_1_scores_by_its_networks_if_it_has_any(has_networks, tmp_path):
    # The line weighs a, and the network c.
    content = {
        "format_version": 1,
        "features": ["a", "c"],
        "knots": [[-9, 9]] * 2,
        "levels": [[-9, 9]] * 2,
        "linear": [[1, 0, 0]] * 2,
        "layers": [[[[0], [1], [0]]]] * has_networks,
    }
    (tmp_path / "model.json").write_text(json.dumps(content))
    table, _ = planted(20, 20)
    scores = classify(table, ScoringSettings(), load_model(tmp_path / "model.json")).scores
    assert np.corrcoef(scores, table.values[:, 2 * has_networks])[0, 1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4}, "Upgrade SkyDIA"),
        ({"features": ["a"]}, "not a whole SkyDIA model"),
        ({"layers": [[[[1.0]]]]}, "not a whole SkyDIA model"),
        ({"knots": [[]] * 3, "levels": [[]] * 3}, "not a whole SkyDIA model"),
        ({"trees": ONE_TREE | {"feature": [[[3] * 7]]}}, "not a whole SkyDIA model"),
        ({"trees": ONE_TREE | {"leaf": [[[0] * 7]]}}, "not a whole SkyDIA model"),
        ({"mix": [1.0]}, "not a whole SkyDIA model"),
        ({"linear": "text"}, "not a whole SkyDIA model"),
    ],
)
def test_a_damaged_model_is_refused(change, message, ring, tmp_path):
    path = tmp_path / "model.json"
    save_model(ring[2].model, path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load_model(path)
