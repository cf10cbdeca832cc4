"""Which candidates to try next. Only held-out scores decide."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..._shared.inputs.limits import MOST_FITTED, MOST_VALUES
from ..fitting.sample import WORTHWHILE, walk_sizes
from ..options import METRICS
from .trials import Candidate, Trials, View

_FEWEST_LOCAL = 50  # training events below which local shapes are not worth trying
_NEIGHBOURS_PER_DIMENSION, _MOST_NEIGHBOURS = 10, 1600
_MOST_LOCAL_DIMENSIONS = 40  # beyond this the shapes cost too much; a summary serves instead
_GLOBAL_STEP, _LOCAL_STEP = 1.6, 1.18
# Limits on h, in units of the rule of thumb for global kernels, and as it is for local ones.
_GLOBAL_RANGE, _LOCAL_RANGE = (1e-3, 8.0), (0.4, 4.0)
# The last steps in h. Those of fitted kernels are finer, because they are cheap to score.
_FINAL_POWERS = -0.8, -0.4, 0, 0.4, 0.8
_FITTED_BANDWIDTHS = (0.893, 0.934, 0.967, 1.0, 1.03, 1.07, 1.12)
# Tuning one option on noise alone gains about this much in the sum of all held-out log posteriors.
_LEAST_TOTAL_GAIN = 2.0


def survey_global(trials: Trials, view: View, stage: str) -> Candidate:
    """Find a fair score for the paper's kernels in one view."""
    rule = trials.folds[view][0].sample.rule_of_thumb()
    return tune_bandwidth(trials, Candidate(view, _rounded(rule)), stage)


def survey_fitted(trials: Trials, view: View, stage: str) -> Candidate | None:
    """Try one Gaussian, and a modest number of fitted kernels, in one view."""
    sample = trials.folds[view][0].sample
    if sample.shape[1] > MOST_FITTED:
        return None
    return trials.run(stage, [Candidate(view, 1.0, n_kernels=n) for n in (1, sample.first_size)])


def tune_size(trials: Trials, start: Candidate) -> Candidate:
    """Double or halve the number of fitted kernels."""
    allowed = trials.folds[start.view][0].sample.sizes

    def score(size: int) -> float:
        return trials.scores[trials.run("kernels", [start._replace(n_kernels=size)])]

    return start._replace(n_kernels=walk_sizes(allowed, score, min(start.n_kernels, allowed[-1])))


def survey_local(trials: Trials, view: View, stage: str, brief: bool) -> Candidate | None:
    """Find a fair score for local kernels in one view; if `brief`, from one kind of shape."""
    n_events, ndim = trials.folds[view][0].sample.shape
    too_large = ndim > _MOST_LOCAL_DIMENSIONS or 8 * n_events * ndim**2 > MOST_VALUES
    if n_events < _FEWEST_LOCAL or too_large:
        return None
    size = min(_NEIGHBOURS_PER_DIMENSION * ndim, n_events // 2)
    shapes = itertools.product((2,) if brief else (2, 0), (0.75,), METRICS[: 1 if brief else 2])
    start = trials.run(stage, [Candidate(view, 1.1, size, *shape) for shape in shapes])
    if not brief:  # with all events as neighbours and the full shift, the mixture is one Gaussian
        trials.run(stage, [Candidate(view, 1.0, 2 * n_events, 0, 1.0)])
    return tune_bandwidth(trials, start, stage)


def tune_bandwidth(
    trials: Trials, start: Candidate, stage: str, directions: Sequence[int] = (1, -1)
) -> Candidate:
    """Step h up or down, or only in the direction that a change of shape calls for."""
    step, (low, high) = _LOCAL_STEP, _LOCAL_RANGE
    if not start.n_neighbors:
        rule = trials.folds[start.view][0].sample.rule_of_thumb()
        step, (low, high) = _GLOBAL_STEP, rule * np.array(_GLOBAL_RANGE)

    def move(_: Candidate, steps: int) -> Candidate | None:
        h = _rounded(start.bandwidth * step**steps)
        return trials.run(stage, [start._replace(bandwidth=h)]) if low <= h <= high else None

    return _walk(trials, trials.run(stage, [start]), move, directions)


def tune_neighbours(trials: Trials, start: Candidate) -> Candidate:
    """Double or halve the number of neighbours, with h."""
    n_events, ndim = trials.folds[start.view][0].sample.shape

    def move(best: Candidate, steps: int) -> Candidate | None:
        trials.forget_shapes(keep=best)
        size = round(start.n_neighbors * 2.0**steps)
        if not 2 * ndim <= size <= min(_MOST_NEIGHBOURS, n_events - 1):
            return None
        # More neighbours make wider shapes, which a smaller h makes up for.
        trial = best._replace(n_neighbors=size)
        return tune_bandwidth(trials, trial, "neighbours", [-1 if steps > 0 else 1])

    return _walk(trials, start, move)


def tune_shift(trials: Trials, start: Candidate) -> Candidate:
    """Move the centre shift in quarters, with h."""

    def move(best: Candidate, steps: int) -> Candidate | None:
        trial = best._replace(center_shift=start.center_shift - steps / 4)
        if not 0 <= trial.center_shift <= 1:
            return None
        # A smaller shift leaves the centres more spread, which a smaller h makes up for.
        return tune_bandwidth(trials, trial, "shape", [-1 if steps > 0 else 1])

    return _walk(trials, start, move)


def tune_shape(trials: Trials, start: Candidate) -> None:
    """Tune the options of local kernels in turn; each one's optimum moves with the others."""
    best = tune_neighbours(trials, tune_shift(trials, start))
    # A second round gains too little to make a winner of kernels that are still behind.
    if best == trials.best() and (shifted := tune_shift(trials, best)) != best:
        best = tune_neighbours(trials, shifted)
    tune_bandwidth(trials, best._replace(n_refinements=0), "shape")


def final_bandwidths(candidate: Candidate) -> list[float]:
    """Return a fine grid of h around the candidate's."""
    if candidate.n_kernels:
        return list(_FITTED_BANDWIDTHS)
    step = _LOCAL_STEP if candidate.n_neighbors else _GLOBAL_STEP
    return [_rounded(candidate.bandwidth * step**power) for power in _FINAL_POWERS]


def _walk(
    trials: Trials,
    start: Candidate,
    move: Callable[[Candidate, int], Candidate | None],
    directions: Sequence[int] = (1, -1),
) -> Candidate:
    """Try moves of 1, 2, ... steps for as long as they gain, or else of -1, -2, ... steps."""
    best, least = start, max(WORTHWHILE, _LEAST_TOTAL_GAIN / trials.n_held_out)
    for direction in directions:
        for steps in itertools.count(direction, direction):
            trial = move(best, steps)
            if trial is None or trials.scores[trial] <= trials.scores[best] + least:
                break
            best = trial
        if best != start:
            break
    return best


def _rounded(bandwidth: float) -> float:
    return float(f"{bandwidth:.3g}")
