"""The names that users gave are plain text in every picture."""

import io

import numpy as np
import pytest

from alphapde_sklearn import AlphaPDERegressor, ConfidenceBelt, plotting

from ..oracles import toy

pyplot = pytest.importorskip("matplotlib.pyplot")
NAME, OTHER = "_rate ($) as % of base ($)", r"$\nonsense$"


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_names_with_dollars_are_drawn_as_they_are():
    values, truth = toy()
    X, y, row = {NAME: values[:, 0], OTHER: values[:, 1]}, {NAME: truth}, {NAME: 5, OTHER: 0}
    model = AlphaPDERegressor().fit(X, y)
    belt = ConfidenceBelt(model, [3, 5, 7], random_state=0).fit(X, y)
    displays = [
        plotting.PosteriorDisplay.from_estimator(model, row),
        plotting.CornerDisplay.from_estimator(model, row),
        plotting.JointDensityDisplay.from_estimator(model, X),
        plotting.GoodnessOfFitDisplay.from_estimator(model, row),
        plotting.BeltDisplay.from_estimator(belt, X),
        plotting.CalibrationDisplay.from_estimator(model, X, y),
    ]
    for display in displays:
        display.figure_.savefig(io.BytesIO(), format="png")
    assert displays[0].ax_.get_xlabel() == NAME
    assert displays[-1].ax_.get_legend().get_texts()[0].get_text().endswith(NAME)


def test_the_goodness_of_fit_marks_the_column_at_fault():
    rng = np.random.default_rng(0)
    X = rng.normal(rng.uniform(0, 10, (2000, 1)), 0.1, (2000, 40))
    row = np.where(np.arange(40) == 33, 7.0, 5.0)[None]
    model = AlphaPDERegressor().fit(X, X[:, 0])
    display = plotting.GoodnessOfFitDisplay.from_estimator(model, row)
    longest = np.argmax([bar.get_width() for bar in display.ax_.containers[0]])
    assert display.ax_.get_yticklabels()[longest].get_text() == "x33"
    assert display.p_value < 0.001
    with pytest.raises(ValueError, match="2 rows"):
        plotting.GoodnessOfFitDisplay.from_estimator(model, X[:2])
