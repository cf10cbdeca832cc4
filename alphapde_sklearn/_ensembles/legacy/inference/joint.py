"""The likelihood of one or more channels, as a function of the parameters and all nuisances."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._densities.sums.tiles import blocks
from ...._shared.inputs.limits import MOST_TABULATED
from ...._shared.inputs.priors import Prior
from ...._shared.inputs.units import NO_UNIT
from ...._shared.typing import Array, Mask
from ..likelihoods.morphs import forms_of, strengths_of
from ..priors import log_prior_on
from .channel import Inference, Point, Screened

_STEP = 0.02  # of a finite difference, in a parameter's error with the others fixed
_TRIALS = np.array([2.0, 1.0, 0.5, 0.2, 0.05, 0.01])  # multiples of a Newton step
_MOST_STEPS, _CONVERGED, _STUCK = 100, 1e-4, 0.02  # the gain still foreseen, in log likelihood
_NOTHING = -1e6  # log 0
_MOST_VALUES = 2_000_000  # terms times points, in one evaluation


class Optimum(NamedTuple):
    point: Array
    value: float
    informations: list[Array]  # of each part, (p, p)
    precisions: Array  # of the priors, (p,)
    converged: bool

    @property
    def hessian(self) -> Array:
        return sum(self.informations, np.diag(self.precisions))

    def under(self, precisions: Array) -> "Optimum":
        """Return it as if the priors of the first parameters had these precisions."""
        return self._replace(precisions=np.r_[precisions, self.precisions[len(precisions) :]])


class Joint:
    """The p parameters are alpha, the systematic sources, and each channel's free fractions."""

    def __init__(self, channels: Sequence[Screened]) -> None:
        self.channels, self.parts = channels, [p for channel in channels for p in channel.parts]
        self._owners = [c for c, channel in enumerate(channels) for _ in channel.parts]
        inferences = [channel.inference for channel in channels]
        self.alphas = tuple(dict.fromkeys(n for inference in inferences for n in inference.names))
        self.sources = tuple(dict.fromkeys(n for each in inferences for n in each.sources))
        free = [
            (c, j, name, prior)
            for c, inference in enumerate(inferences)
            for j, (name, prior) in enumerate(inference.fractions.items())
            if isinstance(prior, Prior)
        ]
        taken = [*self.alphas, *self.sources, *(name for _, _, name, _ in free)]
        labels = [name if taken.count(name) == 1 else f"{name}_{c + 1}" for c, _, name, _ in free]
        self.names, self._free = (*self.alphas, *self.sources, *labels), free
        self.units = _check_combination(inferences, self.alphas, self.names)
        own = [part.inference for part in self.parts]
        self._places = [[self.names.index(n) for n in (*i.names, *i.sources)] for i in own]
        self.axes = self._shared_axes()
        ends: list[Any] = [axis[[0, -1]] for axis in self.axes] + [(-np.inf, np.inf)] * len(
            self.sources
        )
        ends += [prior.distributions[0].ppf([1e-12, 1 - 1e-12]) for *_, prior in free]
        self.low, self.high = np.transpose(ends)
        moments: list[Any] = [(0.0, 1.0)] * len(self.sources) + [
            inferences[c].moments[:, j] for c, j, *_ in free
        ]
        self.nominal, self.prior_precisions = np.reshape(moments, (-1, 2)).T
        spans = (self.high - self.low)[: len(self.alphas)]
        self.floors = np.r_[
            12 / spans**2, self.prior_precisions / 3
        ]  # the priors' least curvatures
        # Each part's variance over its likelihood's, with and without the simulation's own.
        self.inflations = np.ones((len(self.parts), 2))
        self._forms = [forms_of(each.morphs.sides if each.morphs else np.zeros(0)) for each in own]
        self._priors = _priors_once(own)

    def settle(self, theta: Array) -> None:
        """Fix what depends on where the peak lies: the inflations, and the variations' forms."""
        means = [part.inference.territories[0].mean for part in self.parts]
        for c, part in enumerate(self.parts):
            # Equal means of the simulated observables tell that they are the same events.
            same = (np.array_equal(mean, means[c], equal_nan=True) for mean in means)
            count = sum(len(other.X) for other in itertools.compress(self.parts, same))
            point = self.point_of(c, theta)
            found = part.inflations(point, count)[:, : len(point.alpha)]
            self.inflations[c] = found[:, found[0].argmax()]
            self._forms[c] = part.forms(point.alpha)

    def point_of(self, c: int, theta: Array) -> Point:
        """Return what part c needs of one point, or of several (G, p)."""
        inference, first = self.parts[c].inference, len(self.alphas) + len(self.sources)
        fractions = np.tile(inference.moments[0], (*theta.shape[:-1], 1))
        for i, (owner, j, *_) in enumerate(self._free):
            if owner == self._owners[c]:
                fractions[..., j] = theta[..., first + i]
        own, k = theta[..., self._places[c]], len(inference.names)
        nuisances = own[..., k + inference.morphs.sources] if inference.morphs else own[..., k:]
        return Point(own[..., :k], strengths_of(nuisances, self._forms[c]), fractions)

    def log_density(self, theta: Array) -> Array:
        """Return the log of likelihood times priors at points (G, p) within the limits, (G,)."""
        return np.concatenate([self._evaluate(some)[0] for some in self._batches(theta)])

    def penalised(self, theta: Array, priors: bool = True) -> Array:
        """Return the same anywhere, with or without the priors. Beyond the limits it falls fast."""
        inside = np.clip(theta, self.low, self.high)
        values = np.concatenate([self._evaluate(some, priors)[0] for some in self._batches(inside)])
        return values - ((1e3 * (theta - inside) / (self.high - self.low)) ** 2).sum(1)

    def climb(self, start: Array, errors: Array, free: Mask, enough: float = _CONVERGED) -> Optimum:
        """Return the highest point near a start, by Newton's method with the scores' squares.

        `errors` are about those of each parameter with all others fixed. It stops when it foresees
        a gain below `enough`.
        """
        point, p, gain = np.clip(start, self.low, self.high), len(start), np.inf
        for _ in range(_MOST_STEPS):
            steps = np.diag(np.maximum(_STEP * errors, 1e3 * np.spacing(np.abs(point))))
            points = np.clip(point + np.vstack([steps, -steps, np.zeros(p)]), self.low, self.high)
            values, priors, terms = self._evaluate(points)
            spans = np.diag(points[:p] - points[p:-1])
            gradient = (values[:p] - values[p:-1]) / spans
            informations = []
            for part, each, inflation in zip(self.parts, terms, self.inflations, strict=True):
                scores = (each[:, :p] - each[:, p:-1]) / spans
                informations.append((scores.T * part.observed.counts) @ scores / inflation.prod())
            inside = spans > 1.99 * np.diag(steps)
            bends = inside * (2 * priors[-1] - priors[:p] - priors[p:-1]) / (spans / 2) ** 2
            smooth = np.minimum(priors[:p], priors[p:-1]) > _NOTHING / 2
            best = Optimum(
                point, values[-1], informations, np.maximum(bends * smooth, self.floors), True
            )
            before, errors = errors, np.diag(best.hessian) ** -0.5
            moving = free & ~(
                (point <= self.low) & (gradient < 0) | (point >= self.high) & (gradient > 0)
            )
            step = np.zeros(p)
            step[moving] = inverse(best.hessian[np.ix_(moving, moving)]) @ gradient[moving]
            if (gain := gradient @ step / 2) < enough and (before < 3 * errors).all():
                break
            trials = np.clip(point + np.outer(_TRIALS, step), self.low, self.high)
            found = self.log_density(trials)
            if found.max() > best.value:
                point = trials[found.argmax()]
            elif (before < 3 * errors).all():
                break
        return best._replace(converged=bool(gain < _STUCK))

    def log_prior(self, theta: Array) -> Array:
        """Return the log of all priors at points (G, p), (G,)."""
        k, first = len(self.alphas), len(self.alphas) + len(self.sources)
        priors = -(theta[:, k:first] ** 2).sum(1) / 2
        for i, (*_, prior) in enumerate(self._free, first):
            priors += np.maximum(prior.logpdf(theta[:, [i]]), _NOTHING)
        for c in self._priors:
            alpha = self.point_of(c, theta).alpha
            axes, index = zip(*(np.unique(a, return_inverse=True) for a in alpha.T), strict=True)
            priors += np.maximum(log_prior_on(self.parts[c].inference.prior, axes)[index], _NOTHING)
        return priors

    def _batches(self, theta: Array) -> list[Array]:
        size = _MOST_VALUES / max(len(part.observed.counts) for part in self.parts)
        return [theta[rows] for rows in blocks(len(theta), min(size, 500))]

    def _evaluate(self, theta: Array, with_priors: bool = True) -> tuple[Array, Array, list[Array]]:
        """Return the log density, that of the priors alone, and each part's terms."""
        priors = self.log_prior(theta) if with_priors else np.zeros(len(theta))
        total, terms = priors.copy(), []
        for c, part in enumerate(self.parts):
            point, nominal = self.point_of(c, theta), part.inference.moments[0].sum()
            each, extra = part.observed.terms(*point, nominal)
            total += (part.observed.counts @ each + extra) / self.inflations[c, 0]
            total -= (1e3 * np.maximum(point.fractions.sum(1) - 1, 0)) ** 2
            terms.append(each)
        return total, priors, terms

    def _shared_axes(self) -> list[Array]:
        """Return the first knots of each parameter, in the range that all its channels allow."""
        found: dict[str, list[Array]] = {name: [] for name in self.alphas}
        for part in self.parts:
            for name, axis in zip(part.inference.names, part.first_axes(), strict=True):
                found[name].append(axis)
        axes = []
        for name, each in found.items():
            low, high = max(axis[0] for axis in each), min(axis[-1] for axis in each)
            if low >= high:
                raise ValueError(f"The channels' ranges of {name} do not overlap. Check its units.")
            axes.append(np.unique(np.clip(np.concatenate(each), low, high)))
        return axes


def inverse(matrix: Array) -> Array:
    """Invert a positive matrix whose diagonal spans many decades."""
    unit = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    return np.linalg.inv(matrix * unit + 1e-14 * np.eye(len(matrix))) * unit


def _priors_once(inferences: list[Inference]) -> list[int]:
    """Return the parts whose priors count: a user's first, and none of a parameter twice."""
    ranks = [(not isinstance(each.prior, Prior), -len(each.names)) for each in inferences]
    chosen: dict[str, int] = {}
    for c in sorted(range(len(inferences)), key=ranks.__getitem__):
        names, prior = inferences[c].names, inferences[c].prior
        if chosen.keys().isdisjoint(names):
            chosen.update(dict.fromkeys(names, c))
        elif isinstance(prior, Prior):
            for name, distribution in zip(names, prior.distributions, strict=True):
                first = inferences[chosen.get(name, c)]
                other = getattr(first.prior, "distributions", ())[first.names.index(name)]
                mine, theirs = (d.ppf([0.1, 0.5, 0.9]) for d in (distribution, other))
                if name not in chosen or np.abs(mine - theirs).max() > 1e-6 * np.ptp(mine):
                    raise ValueError(
                        f"The channels have different priors of {name}, and it can have only one. "
                        "Give the priors to one channel, or the same to all."
                    )
    return sorted(set(chosen.values()))


def _check_combination(
    inferences: list[Inference], alphas: tuple[str, ...], names: tuple[str, ...]
) -> tuple[str, ...]:
    """Return the units of the parameters, or refuse channels that cannot be combined."""
    if len(alphas) > MOST_TABULATED:
        raise ValueError(
            f"The channels have the parameters {list(alphas)}, above the limit of "
            f"{MOST_TABULATED}. Give a shared parameter the same name in each."
        )
    for name in {name for name in names if names.count(name) > 1}:
        raise ValueError(f"{name!r} names different kinds of thing in these channels. Rename one.")
    units: dict[str, str] = {}
    for inference in inferences:
        for name, unit in zip(inference.names, inference.units, strict=False):
            if units.setdefault(name, unit) != unit:
                raise ValueError(
                    f"{name} is in {units[name]} and in {unit}. Fit all channels in one unit."
                )
    return tuple(units.get(name, NO_UNIT) for name in alphas) if units else ()
