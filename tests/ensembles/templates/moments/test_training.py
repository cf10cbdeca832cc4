import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.neural_network import MLPRegressor

from alphapde_sklearn._ensembles.templates.moments import training
from alphapde_sklearn._ensembles.templates.moments.perceptron import Perceptron


def test_the_network_takes_the_steps_of_scikit_learns():
    rng = np.random.default_rng(0)
    u, weights = rng.normal(size=(300, 3)).astype(np.float32), rng.random(300).astype(np.float32)
    targets, ours = np.sin(u[:, :2]), Perceptron((3, 16, 16, 2), 7)
    theirs = MLPRegressor(hidden_layer_sizes=(16, 16), alpha=1e-2, learning_rate_init=3e-3)
    theirs.set_params(batch_size=128, shuffle=False, random_state=7)
    for _ in range(3):
        ours.train(u, targets, weights, 128)
        theirs.partial_fit(u, targets, sample_weight=weights)
    for layer, matrix, bias in zip(ours.layers, theirs.coefs_, theirs.intercepts_, strict=True):
        assert_allclose(layer, np.vstack([matrix, bias]), atol=1e-5)


def test_early_stopping_sees_a_fair_sample(monkeypatch):
    monkeypatch.setattr(training, "_MOST_HELD_OUT", 200)
    inputs = np.sort(np.random.default_rng(0).normal(size=(4000, 1)), axis=0)
    targets, rows = np.maximum(inputs, 0) * np.sin(3 * inputs), np.arange(4000)
    seen, forward = [], training.forward
    monkeypatch.setattr(training, "forward", lambda u, *a: seen.append(u) or forward(u, *a))
    monkeypatch.setattr(training, "_MOST_ROUNDS", 1)
    training.train_network(inputs, targets, np.ones(4000), rows[::2], rows[1::2], 0)
    assert len(seen[0]) == 200
    assert stats.kstest(seen[0][:, 0], "norm").pvalue > 0.01
