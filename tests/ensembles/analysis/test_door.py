import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    AlphaPDEWarning,
    ConfidenceBelt,
    EnsembleAnalysis,
    Variation,
    pseudo_experiments,
)

from ...oracles import toy

X, y = toy(400)


def test_channels_that_share_events_are_refused():
    analysis = EnsembleAnalysis(AlphaPDERegressor(), random_state=0).fit(X, y)
    observed = np.random.default_rng(0).normal([5, 0], 1, (1000, 2))
    with pytest.raises(ValueError, match="800 of the same events"):
        analysis.likelihood(observed[:900]) + analysis.likelihood(observed[100:])
    analysis.likelihood(observed[:500].round()) + analysis.likelihood(observed[500:].round())


@pytest.mark.parametrize(
    "search",
    [
        lambda cv: AlphaPDERegressorCV(cv=cv, random_state=0),
        lambda cv: GridSearchCV(AlphaPDERegressor(), {"bandwidth": [0.2, 0.5]}, cv=cv),
    ],
)
def test_ready_made_splits_number_all_rows(search):
    kept, train = np.arange(60) % 5 > 0, np.arange(60) < 40

    def interval(rows, weights):
        cv = [(np.flatnonzero(train[rows]), np.flatnonzero(~train[rows]))]
        analysis = EnsembleAnalysis(search(cv), calibrate=False, random_state=0)
        return analysis.fit(X[:60][rows], y[:60][rows], weights).measure(X[:3]).interval()

    assert_allclose(interval(slice(None), 1.0 * kept), interval(kept, None))
    ConfidenceBelt(search([(train, ~train)]), [5], random_state=0).fit(X[:60], y[:60])


def test_a_study_checks_the_index_of_its_variations():
    frame = pytest.importorskip("pandas").DataFrame(X)
    analysis = EnsembleAnalysis(AlphaPDERegressor(), random_state=0).fit(frame, y)
    sources = {"s": Variation(X=(frame + 0.2).iloc[np.r_[9:-1:-1, 10:400]])}
    with pytest.raises(AlphaPDEWarning, match="another order"):
        pseudo_experiments(analysis, frame, [5] * 400, n_events=5, systematics=sources)


@pytest.mark.slow
def test_a_belt_holds_its_table_once():
    model = AlphaPDERegressor(covariance="fitted", n_kernels=1)
    belt = ConfidenceBelt(model, np.linspace(1, 9, 1000), random_state=0).fit(X, y)
    queries = np.tile(X, (125, 1))
    tracemalloc.start()
    size, peak = belt.decision_function(queries).nbytes, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * size
