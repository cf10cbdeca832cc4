"""Learn what each variation does to the likelihood, and nothing that is only its noise.

First the warp that makes the variation's mean score vanish: all that it does to the estimate if
the data cannot tell it from a change of the parameters. Then any change of shape that two halves
of the events agree on, which is what lets data constrain the nuisance. Then the warp again.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..._runtime.parallel import Runner
from ..._typing import Array, Index, Mask
from ..shapes.shape import Draws, Shape, log_mixture
from ..smoothing.nodes import highest_degrees
from ..smoothing.terms import Curve, Terms
from .mixture import Mixture, Simulated
from .morphs import Morphs
from .warping import Followed, Warper

_CLEAR = 5.0  # the information in a change of shape, over that in its noise
_JUDGES, _SMALL = 10_000, 0.05  # events that measure a change, and the share of it that they see
_ONE_SIDED = 0.25  # both sides move the estimate the same way, the lesser by this much of the other
_LOST = 0.5  # nats an event, by which the shape may describe a variation worse than the nominal


class Change(NamedTuple):
    """What one variation does."""

    warp: Curve
    ends: Array
    signal: Array
    backgrounds: tuple[Array, ...]
    tilt: Array  # the score of its change of shape at each nominal event, background included
    shift: Array  # the warp without the change of shape, at some nominal events
    lost: bool


class Morpher:
    """Learns the morphs of a mixture's variations."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture, self._warper = mixture, Warper(mixture)
        self._pair, self._parts, self._shares = mixture.pair, mixture.parts, mixture.shares
        self._nominal, self._asked = mixture.nominal, mixture.asked

    def morphs(self, sources: dict[str, list[Simulated]], runner: Runner) -> tuple[Morphs, Index]:
        """Return the morphs, and which of all the variations they use."""
        each = runner.map(self._changes, list(sources.values()), "systematics")
        changes = [change for own in each for change in own]
        used: list[tuple[int, int, int]] = []  # the variation, its source and its side
        problems, start = [], 0
        for m, (name, own) in enumerate(zip(sources, each, strict=True)):
            used += [(start + i, m, side) for i, side in _sides_of(own)]
            start += len(own)
            if any(change.lost for change in own):
                problems.append(
                    f"The likelihood cannot follow the systematic source {name!r}, which moves "
                    "events far beyond their resolution or the simulated range. Make it a "
                    "parameter, or scale it down."
                )
        index, owners, signs = np.reshape(used, (-1, 3)).astype(np.intp).T
        kept, k = [changes[i] for i in index], self._asked.shape[1]

        def stacked(arrays: list[Array], like: Shape) -> Array:
            return np.reshape(arrays, (len(kept), *like.coefficients.shape))

        return Morphs(
            tuple(sources),
            owners,
            1.0 * signs,
            tuple(change.warp for change in kept),
            np.reshape([change.ends for change in kept], (-1, 2, k)),
            stacked([change.signal for change in kept], self._pair.signal),
            self._parts,
            self._shares,
            tuple(stacked([c.backgrounds[j] for c in kept], p) for j, p in enumerate(self._parts)),
            self._tilts([change.tilt for change in kept]),
            tuple(problems),
        ), index

    def _changes(self, samples: list[Simulated]) -> list[Change]:
        """Return what each side of a source does. Their changes of shape are judged together."""
        sides, shape = [self._warper.follow(sample) for sample in samples], self._pair.signal
        # The events must show how the shape changes along u, or it changes alike everywhere.
        spans = np.all([np.ptp(side.sample.signal.u, axis=0) > 1 for side in sides], axis=0)
        free = (shape.terms.orders <= 1) & (shape.terms.degrees[:, ~spans] == 0).all(1)
        nominal = self._nominal.signal._replace(u=self._asked)
        found = [_agreed_changes(shape, nominal, list(map(self._moved, sides)), free)]
        for j, part in enumerate(self._parts):
            varied = [sample.backgrounds[j] for sample in samples]
            found.append(
                _agreed_changes(part, self._nominal.backgrounds[j], varied, np.ones(1, bool))
            )
        return [self._change(side, [one[i] for one in found]) for i, side in enumerate(sides)]

    def _moved(self, side: Followed) -> Draws:
        """Return a variation's signal at the warped parameters."""
        signal = side.sample.signal
        return signal._replace(u=self._mixture.closed(signal.u + side.warp(signal.u)))

    def _change(self, side: Followed, found: list[tuple[Array, float]]) -> Change:
        mixture, sample, warp = self._mixture, side.sample, side.warp
        shape, nominal, (t, _, u, weights, _) = self._pair.signal, self._nominal, sample.signal
        ends = np.array([u.min(0), u.max(0)])
        shift, spans = warp(nominal.signal.u[:_JUDGES].clip(*ends)), ends[1] - ends[0] > 1
        changes, tilt = [change for change, _ in found], np.zeros(len(self._asked))

        def shapes(share: float) -> tuple[Shape, list[Shape]]:
            first, *parts = map(Shape.changed, (shape, *self._parts), [share * c for c in changes])
            return first, parts

        if trust := max(trust for _, trust in found):
            up, down = (
                mixture.mean_log(nominal, self._asked, *shapes(s)) for s in (_SMALL, -_SMALL)
            )
            tilt = (up - down) / (2 * _SMALL)
            # What was too noisy to keep still moves the nuisance. Scale the rest to stand for it,
            # so that the variation's own events fit best at the nuisance's true value.
            moved = self._moved(side).u
            logs = (mixture.mean_log(sample, moved, *shapes(s)).sum() for s in (0.5, 1.0, 1.5))
            low, middle, high = (total / weights.sum() for total in logs)
            slope = high - low - tilt.sum() / nominal.signal.weights.sum()
            scale = trust * np.clip(
                1 + slope / max(4 * (2 * middle - low - high), 1e-300), 0.5, 2.5
            )
            changes, tilt = [scale * change for change in changes], scale * tilt
        if trust or not self._warper.is_whole(side):
            side = self._warper.refitted(side, *shapes(1.0))
            warp = side.warp
        signal, backgrounds = changes[0], tuple(changes[1:])
        few = slice(_JUDGES)
        before = shape.at(nominal.signal.t[few], self._asked[few])
        after = shape.changed(signal).at(t[few], mixture.closed(u[few] + warp(u[few])))
        around = ((nominal.signal.u[few] - u[few].mean(0)) ** 2).sum(1)
        near = np.argsort(around)[: len(around) if spans.all() else len(around) // 10 + 1]
        lost = side.astray or bool(
            np.median(after)
            < np.median(before[near]) - _LOST - 4 * after.std() / np.sqrt(len(after))
        )
        return Change(warp, ends, signal, backgrounds, tilt, shift, lost)

    def _tilts(self, scores: list[Array]) -> Curve:
        """Return smooth means of some weighted scores, and of those of the parts' shares."""
        signal, shares = self._nominal.signal, np.zeros((len(self._parts), len(self._asked)))
        for t, weights in self._mixture.partners(self._nominal) if len(self._parts) > 1 else ():
            each = self._mixture.log_parts(self._parts, t)
            whole = logsumexp(each, 0, self._shares[:, None])
            level = log_mixture(self._pair.signal.at(t, self._asked), whole, self._mixture.b)
            shares += weights * (np.exp(each - level) - np.exp(whole - level))
        # Where the shape ignores the parameters, a trend of these means would pass for information.
        terms = Terms.polynomials(0 if self._pair.signal.constant else 2, highest_degrees(signal.u))
        basis = terms(signal.u)
        moments = np.vstack([*scores, shares]) @ basis.T
        return Curve(
            terms, moments @ np.linalg.pinv((basis * signal.weights) @ basis.T), np.empty(0)
        )


def _agreed_changes(
    shape: Shape, nominal: Draws, sides: list[Draws], free: Mask
) -> list[tuple[Array, float]]:
    """Return each side's change of the coefficients, and the share of it that is no noise.

    Two sides are judged by their difference and their sum, each of which is kept or dropped whole.
    A change kept on one side alone would hold the nuisance back from the other.
    """
    changes, kept = np.zeros((len(sides), *shape.coefficients.shape)), np.zeros(2)
    fewest = min(draws.groups.max() for draws in (nominal, *sides))
    if fewest < 40 or all(varied is nominal for varied in sides):
        return [(change, 0.0) for change in changes]

    def halves(draws: Draws) -> Array:
        rows = ((draws.groups % 2 == parity) & (draws.weights != 0) for parity in (0, 1))
        return np.array([shape.refitted(draws.take(half), free).coefficients for half in rows])

    differences = np.array([halves(varied) for varied in sides]) - halves(nominal)
    t, _, u, weights, _ = nominal.take(slice(_JUDGES))
    shares = np.abs(weights) / np.abs(weights).sum()
    level = shape.at(t, u)

    def information(change: Array) -> float:
        effect = shape.changed(_SMALL * change).at(t, u) - level
        return float((effect - effect @ shares) ** 2 @ shares)

    for signs in [(1,)] if len(sides) == 1 else [(-1, 1), (1, 1)]:
        first, second = np.tensordot(signs, differences, 1) / len(sides)
        parts, freedoms = shape.split(first + second, t)
        noises = np.array([information(part) for part in shape.split(first - second, t)[0]])
        # A part with few terms may look free of noise by luck.
        for part, noise in zip(parts, np.maximum(noises, freedoms * noises.sum()), strict=True):
            if (whole := information(part)) > _CLEAR * noise + 1e-20:
                changes += np.multiply.outer(signs, part / 2)
                kept += whole, noise
    return [(change, 1 - kept[1] / kept[0] if kept[0] else 0.0) for change in changes]


def _sides_of(changes: list[Change]) -> list[tuple[int, int]]:
    """Return which of a source's variations are used, and on which side."""
    if len(changes) == 1:
        return [(0, 0)]
    down, up = (change.shift.ravel() for change in changes)
    # Such a source would have no slope at its nominal value, and so add no error.
    if down @ up > _ONE_SIDED * max(down @ down, up @ up):
        return [(int(up @ up > down @ down), 0)]
    return [(0, -1), (1, 1)]
