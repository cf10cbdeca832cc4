"""Decisions that must not turn on the last bit, which differs between processors."""

from itertools import count
from types import SimpleNamespace

import numpy as np

from alphapde_sklearn._ensembles.inference.optimisation import climb
from alphapde_sklearn._shared.statistics import effective_size


def test_equal_weights_count_as_exactly_their_number():
    sizes = list(range(1, 500))
    assert [effective_size(np.full(n, 1 / n)) for n in sizes] == sizes


def test_a_step_too_short_to_move_the_point_is_no_gain():
    calls = count()
    cliff = SimpleNamespace(
        terms=(),
        terms_at=lambda theta: (),
        space=SimpleNamespace(
            low=np.zeros(1),
            high=np.full(1, 2.0),
            is_fixed=np.zeros(1, bool),
            is_source=np.zeros(1, bool),
        ),
        log_density=lambda points: np.full(len(points), 1e-16 * next(calls)),
        gradient=lambda points, free: np.full(points.shape, 1e12),
        information=lambda points: np.full((len(points), 1, 1), 1e29),
        take=lambda rows: cliff,
    )
    points, heights = climb(cliff, np.ones((1, 1)), np.ones(1, bool))
    assert (points.item(), heights.item()) == (1, 0)
