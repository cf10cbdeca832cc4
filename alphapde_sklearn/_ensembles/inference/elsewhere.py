"""The look-elsewhere effect: the chance of as large an excess at any value of alpha.

Without signal, the local significances at the points of a scan are correlated standard normals.
Their correlations follow from the simulated background, and the chance that any exceeds Z from
draws of those normals (Ananiev and Read 2023).
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..._shared.typing import Array
from ..._shared.warnings import warn
from ..likelihood.channel import Observation
from ..likelihood.likelihood import JointLikelihood
from ..likelihood.parameters import Space

# The step of a scan, times the 90% quantile of the signal events' |d log p / du|. For a normal peak
# the step is half its width, and misses at most 1.5% of its significance.
_SPACING = 0.8
_MOST_POINTS = 500  # of a scan; each takes about a tenth of a second the first time
_DRAWS = 4000  # give the number of trials to about 1%
_LARGEST_P = 0.999  # beyond which so many draws say nothing


def scan_points(channels: Sequence[Observation]) -> list[dict[str, float]]:
    """Return values of alpha that resolve the signal's shape, for its free parameters.

    Each parameter has even steps on the scale u of the simulation, set by its sharpest channel.
    """
    space = Space([channel.model for channel in channels])
    counts, scales = dict.fromkeys(space.alphas, 2.0), {}
    for channel, (calibrated, *_) in ((c, kind) for c in channels for kind in c.kinds()):
        signal = calibrated.nominal[0].expansion if calibrated else None
        for j, name in enumerate(channel.model.names):
            sharpness = np.quantile(np.abs(signal.gradients[j]), 0.9) if signal else 0.0
            count = 2 + 2 * sharpness / _SPACING
            if name not in channel.model.fixed and count >= counts[name]:
                counts[name], scales[name] = count, (channel.model, j)
    if (excess := np.prod(list(counts.values())) / _MOST_POINTS) > 1:
        warn(
            f"A scan of {list(counts)} needs {excess * _MOST_POINTS:.0f} points, and has only "
            f"{_MOST_POINTS}, so it may miss a signal. Fix some with `at`, or narrow their range."
        )
    axes = {}
    for name, (model, j) in scales.items():
        count = max(int(counts[name] / max(excess, 1) ** (1 / len(counts))), 2)
        ends = model.limits.copy()
        ends[:, j] = space.low[i := space.names.index(name)], space.high[i]
        low, high = model.scale(ends)
        axes[name] = model.scale.inverse(np.linspace(low, high, count))[:, j].tolist()
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


def influences(likelihood: JointLikelihood, null: Array) -> Array:
    """Return how independent standard normal causes move the estimate of mu, as a unit vector.

    Each simulated background event is one cause, for the data that it stands for and for its own
    noise. The constraint of each nuisance is another.
    """
    space = likelihood.space
    row = likelihood.covariance(null)[0]
    found = [row * space.score_slopes(null[None])[0]]
    # mu^ - mu = sum over cells of `per_event` (n - nu), to first order.
    for term, own, places in likelihood.own(null[None]):
        z = term.locate(own)
        per_event = np.split(term.jacobian(own)[0] @ row[places], 2)[0] / term.variance(z)[0]
        if term.cells is None:
            found.append(per_event * np.sqrt(term.variance(z)[0]))
            continue
        # The shares add up to the part of the channel that has this term's missing values.
        counts = term.model.yields_at(own)[0] * term.histograms.shares.sum(1)
        for count, (cells, weights) in zip(counts[1:], term.cells.members, strict=True):
            # An event stands for a count w, with the variance w, and has the variance w^2 itself.
            w = count * weights / weights.sum()
            found.append(per_event[cells] * np.sqrt(np.abs(w) + w**2))
    vector = np.concatenate(found)
    return (vector / np.linalg.norm(vector)).astype(np.float32)


def global_significance(local: float, correlations: Array) -> float:
    """Return the significance of the highest of G correlated standard normals.

    With S the number of them above Z, the chance of any is G P(one) E[1 / S], for draws in which
    one that was picked at random is above Z (Owen, Maximov and Chertkov 2019). That holds however
    far out Z lies. The result is negative if background alone usually shows more.
    """
    rng, count = np.random.default_rng(0), len(correlations)
    values, vectors = np.linalg.eigh(correlations)
    draws = rng.standard_normal((_DRAWS, count)) @ (vectors * np.sqrt(values.clip(0))).T
    rows, picked = np.arange(_DRAWS), np.arange(_DRAWS) % count
    tails = -ndtri_exp(np.log1p(-rng.random(_DRAWS)) + log_ndtr(-local))
    draws += correlations[picked] * (tails - draws[rows, picked])[:, None]
    trials = count * np.mean(1 / np.maximum((draws > local).sum(1), 1))
    return float(-ndtri_exp(min(log_ndtr(-local) + np.log(trials), np.log(_LARGEST_P))))
