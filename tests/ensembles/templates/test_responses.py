"""A source's response, beside pyhf's interpolators and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from alphapde_sklearn._ensembles.templates.responses import Responses

T = np.linspace(-3, 3, 61)[:, None] + 0.013
PAIR = Responses.of([2])


@pytest.mark.parametrize(("down", "up"), [(0.8, 1.05), (1.2, 1.3), (1.0, 2.0), (1.1, 0.5)])
def test_rates_and_shapes_are_those_of_pyhf(down, up):
    interpolators = pytest.importorskip("pyhf").interpolators
    histograms = [[[[down], [1.0], [up]]]]
    rate, shape = (
        code(histograms, subscribe=False)(T.T).ravel()
        for code in (interpolators.code4, interpolators.code4p)
    )
    log_factors, _ = PAIR.rates(np.log([[[down], [up]]])).log_factors(T)
    assert_allclose(np.exp(log_factors).ravel(), rate, rtol=1e-10)
    assert_allclose(PAIR.strengths(T) @ [down - 1, up - 1], shape, atol=1e-12)


def test_slopes_are_derivatives():
    responses, step = Responses.of([2, 1]), 1e-6
    rates, t = responses.rates(np.log([[[0.7], [1.1], [1.4]]])), np.tile(T, 2)
    for value, slope in (
        (responses.strengths, responses.strength_slopes),
        (lambda t: rates.log_factors(t)[0], lambda t: rates.log_factors(t)[1]),
    ):
        assert_allclose(slope(t), (value(t + step) - value(t - step)) / (2 * step), atol=1e-8)
