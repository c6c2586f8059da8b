"""The predictors learn planted rules, and never from the peptide that they predict."""

import pickle

import numpy as np
import pytest
from pyteomics import achrom

from dia_plugins.chemistry.ladders import Ladders, Peptide
from dia_plugins.prediction.examples import folds_of
from dia_plugins.prediction.predictor import Examples, Predictor
from dia_plugins.prediction.retention import RetentionModel, RetentionScale
from dia_plugins.prediction.tuning import FOLDS


def ladders_of(sequences, charge=2, first_da=0.0):
    peptides = [Peptide(one, (first_da,) + (0.0,) * (len(one) - 1)) for one in sequences]
    return Ladders.of(peptides, [charge] * len(peptides))


def sequences(count, seed=0):
    rng, letters = np.random.default_rng(seed), np.array(list("ADEFGHILNPQSTVWY"))
    return ["".join(rng.choice(letters, size)) + "K" for size in rng.integers(7, 13, count)]


def reverse(sequence):
    return sequence[0] + sequence[-2:0:-1] + sequence[-1]


def planted(texts):
    """Unlike the prior: b ions are tall, most of all after D, and the column is another."""
    ladders = ladders_of(texts)
    ions = ladders.ions
    is_after_d = ladders.letter[ions.after - 1] == ord("D") - ord("A")
    intensity = np.where(ions.is_y, 1, 3) * np.where(is_after_d, 9, 1) * (ions.charge == 1)
    times = [achrom.calculate_RT(one, achrom.RCs_guo_ph2_0) for one in texts]
    return Examples(ladders, intensity.astype(float), np.array(times, float))


OTHERS, NEW = ladders_of(sequences(300, seed=1)), planted(sequences(200, seed=2))


def accuracy(predictor):
    similarity = NEW.similarity(predictor.intensities(NEW.ladders)).mean()
    return similarity, NEW.retention_error(predictor.hydrophobicity(NEW.ladders))


def test_planted_rules_are_learned_despite_wrong_identifications_and_interference():
    (ladders, intensity, times), rng = planted(sequences(600)), np.random.default_rng(0)
    intensity = np.where(ladders.ions.owner < 30, rng.permutation(intensity), intensity)
    intensity[::50] += 30
    times[:30] = rng.permutation(times)[:30]
    predictor = Predictor.trained(Examples(ladders, intensity, times), OTHERS, 0)
    (similarity, error), before = accuracy(predictor), accuracy(Predictor.untrained())
    assert before[0] < 0.8 < 0.97 < similarity
    assert error < 0.5 * before[1]
    assert predictor.summary()["fragment_model"] == "linear"
    assert accuracy(pickle.loads(pickle.dumps(predictor))) == (similarity, error)


def test_a_peptide_teaches_neither_its_own_prediction_nor_its_decoys():
    texts = sequences(60)
    examples = planted(texts)
    own = examples.ladders.ions.owner == 0
    changed = Examples(
        examples.ladders,
        np.where(own, examples.ladders.ions.mz, examples.intensity),
        examples.retention + 2 * (np.arange(60) == 0),
    )
    forms = Ladders.joined(
        [ladders_of([texts[0], reverse(texts[0])]), ladders_of(texts[:1], 3, first_da=42.0)]
    )
    first, second = (Predictor.trained(one, OTHERS, 0) for one in (examples, changed))
    for predict in Predictor.intensities, Predictor.hydrophobicity:
        assert np.array_equal(predict(first, forms), predict(second, forms))
        assert not np.array_equal(predict(first, OTHERS), predict(second, OTHERS))
    decoys = ladders_of([reverse(one) for one in texts])
    assert np.array_equal(first.hydrophobicity(decoys), first.hydrophobicity(examples.ladders))


def test_folds_are_even_and_depend_only_on_the_composition():
    texts = sequences(900)
    fold = folds_of(ladders_of(texts))
    assert np.bincount(fold).min() > 0.85 * len(texts) / FOLDS
    alike = ladders_of([one[::-1].replace("I", "L") for one in texts], 3, first_da=16.0)
    assert np.array_equal(folds_of(alike), fold)


def test_an_ion_outside_the_scan_range_is_not_taken_for_absent():
    ladders, intensity, times = planted(sequences(100))
    is_low = NEW.ladders.ions.mz < 400

    def low_share(missing):
        examples = Examples(ladders, np.where(ladders.ions.mz < 400, missing, intensity), times)
        predicted = Predictor.trained(examples, OTHERS, 0).intensities(NEW.ladders)
        return predicted[is_low].sum() / predicted.sum()

    assert low_share(np.nan) > 10 * low_share(0.0)


def test_looking_up_residues_gives_the_sum_that_was_fitted():
    ladders = Ladders.joined([OTHERS, ladders_of(sequences(20), first_da=42.0)])
    coefficients = np.random.default_rng(0).normal(size=RetentionScale.published()[0].shape)
    model = RetentionModel(coefficients, np.polynomial.Legendre([0.0]))
    expected = model.errors(ladders, np.zeros(len(ladders)))
    assert RetentionScale(coefficients).of(ladders) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("count", "value"), [(0, 0.0), (40, 0.0), (40, np.nan)])
def test_examples_that_show_nothing_leave_it_untrained(count, value):
    ladders = ladders_of(sequences(count))
    examples = Examples(ladders, np.full(len(ladders.ions.mz), value), np.full(count, np.nan))
    predictor, untrained = Predictor.trained(examples, OTHERS, 0), Predictor.untrained()
    assert accuracy(predictor) == accuracy(untrained)
    assert predictor.summary() == untrained.summary()


@pytest.mark.parametrize("texts", [sequences(1), sequences(1) * 40, sequences(40)])
@pytest.mark.parametrize("others", [OTHERS, ladders_of([])])
def test_degenerate_examples_give_a_prediction_for_any_precursors(texts, others):
    examples = planted(texts)._replace(retention=np.full(len(texts), 5.0))
    predictor = Predictor.trained(examples, others, 0)
    for ladders in ladders_of([]), ladders_of(["K"]), ladders_of(["AK", "W" * 60, "R"], 6):
        intensities = predictor.intensities(ladders)
        assert (intensities.dtype, intensities.shape) == (np.float32, ladders.ions.mz.shape)
        assert (intensities > 0).all()
        assert np.isfinite(predictor.hydrophobicity(ladders)).sum() == len(ladders)


def test_one_example_leaves_singly_charged_y_ions_first():
    predicted = Predictor.trained(planted(sequences(1)), OTHERS, 0).intensities(OTHERS)
    kind = 2 * OTHERS.ions.is_y + OTHERS.ions.charge - 1
    assert np.bincount(kind, predicted).argmax() == 2


@pytest.mark.slow
def test_the_network_is_used_for_a_rule_that_the_linear_model_cannot_hold():
    ladders, _, times = planted(sequences(1100))
    ions = ladders.ions
    starts_early = (ladders.letter[ladders.first] < ord("L") - ord("A"))[ions.owner]
    intensity = np.where(ions.is_y == starts_early, 9.0, 1.0)
    intensity[ions.mz < 200] = np.nan
    examples = Examples(ladders, intensity, times)
    first = Predictor.trained(examples, OTHERS, 0)
    assert first.summary()["fragment_model"] == "network"
    assert examples.similarity(first.intensities(ladders)).mean() > 0.98
    assert len(first.intensities(ladders_of(["K"]))) == 0

    changed = np.where(ions.owner == 0, ions.mz, intensity)
    second = Predictor.trained(examples._replace(intensity=changed), OTHERS, 0)
    own = ladders.take(np.array([0]))
    assert np.array_equal(first.intensities(own), second.intensities(own))
