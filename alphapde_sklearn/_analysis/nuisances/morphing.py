"""Learn what each variation does to the likelihood, and nothing that is only its noise.

First the warp that makes the variation's mean score vanish: all that it does to the estimate if
the data cannot tell it from a change of the parameters. Then any change of shape that two halves
of the events agree on, which is what lets data constrain the nuisance. Then the warp again.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from ..._runtime.parallel import Runner
from ..._statistics import totals, unsigned
from ..._typing import Array, Index, Mask
from ..likelihoods.closure import Closure
from ..likelihoods.scores import outer
from ..shapes.selection import Pair
from ..shapes.shape import Draws, Shape, log_mixture
from ..smoothing.nodes import Nodes, highest_degrees
from ..smoothing.smoother import Smoother
from ..smoothing.terms import Curve, Terms
from .morphs import Morphs, log_correction

_MOST_PAIRED = 100_000  # events; the noise of a pair's two sides cancels
_MOST_STEPS, _SETTLED = 25, 0.03  # the last step, as a share of the warp
_REACH, _GROWTH = 3.0, 4.0  # the nats that a first shift may cost, and the factor to the next
_LEAST_NOISE = 0.01  # of a paired score's variance, over an unpaired one's
_CLEAR = 5.0  # the information in a change of shape, over that in its noise
_JUDGES, _SMALL = 10_000, 0.05  # events that measure a change, and the share of it that they see
_ONE_SIDED = 0.25  # both sides move the estimate the same way, the lesser by this much of the other
_LOST = 0.5  # nats an event, by which the shape may describe a variation worse than the nominal


class Simulated(NamedTuple):
    """Signal, and each part of the background."""

    signal: Draws
    backgrounds: tuple[Draws, ...]
    paired: bool = True  # whether the signal is the nominal one's events, row by row


class Followed(NamedTuple):
    """A variation, with the warp that stands for it if no shape changes."""

    sample: Simulated
    smoother: Smoother
    nodes: Nodes
    warp: Curve
    moved: Draws  # its signal, at the warped parameters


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
    """The nominal shapes and events, which every variation is compared with."""

    def __init__(
        self,
        pair: Pair,
        closure: Closure,
        parts: tuple[Shape, ...],
        shares: Array,
        nominal: Simulated,
    ) -> None:
        self._pair, self._closure, self._parts, self._shares = pair, closure, parts, shares
        self._b = float(closure.fractions[0])
        self._nominal = nominal._replace(signal=nominal.signal.take(slice(_MOST_PAIRED)))
        signal = self._nominal.signal
        self._nodes, self._asked = Nodes(signal.u, signal.weights), self._warped(signal.u)
        self._pulls = self._scores(self._nominal, self._asked, pair.signal, parts)[0]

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
                    "events by many times their resolution. Make it a parameter, or scale it down."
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

    def _warped(self, u: Array) -> Array:
        return u + self._closure.warp(u)

    def _changes(self, samples: list[Simulated]) -> list[Change]:
        """Return what each side of a source does. Their changes of shape are judged together."""
        sides, shape = [self._follow(sample) for sample in samples], self._pair.signal
        # The events must show how the shape changes along u, or it changes alike everywhere.
        spans = np.all([np.ptp(side.sample.signal.u, axis=0) > 1 for side in sides], axis=0)
        free = (shape.terms.orders <= 1) & (shape.terms.degrees[:, ~spans] == 0).all(1)
        nominal = self._nominal.signal._replace(u=self._asked)
        found = [_agreed_changes(shape, nominal, [side.moved for side in sides], free)]
        for j, part in enumerate(self._parts):
            varied = [sample.backgrounds[j] for sample in samples]
            found.append(
                _agreed_changes(part, self._nominal.backgrounds[j], varied, np.ones(1, bool))
            )
        return [self._change(side, [one[i] for one in found]) for i, side in enumerate(sides)]

    def _follow(self, sample: Simulated) -> Followed:
        if sample.paired:
            sample = sample._replace(signal=sample.signal.take(slice(_MOST_PAIRED)))
        shape, nominal, (t, _, u, weights, _) = self._pair.signal, self._nominal, sample.signal
        nodes = self._nodes if sample.paired else Nodes(u, weights)
        smoother = Smoother(nodes, np.ones(1 + sample.paired), u.shape[1])
        start = 0 * u
        for share in self._approach(sample):
            nearer = sample.signal._replace(t=nominal.signal.t + share * (t - nominal.signal.t))
            warp = self._fit_warp(
                sample._replace(signal=nearer), smoother, nodes, start, shape, self._parts
            )
            start = _GROWTH * warp(u)
            smoother.magnify(_GROWTH)
        warp = self._fit_warp(sample, smoother, nodes, start, shape, self._parts)
        moved = sample.signal._replace(u=self._warped(u + warp(u)))
        return Followed(sample, smoother, nodes, warp, moved)

    def _change(self, side: Followed, found: list[tuple[Array, float]]) -> Change:
        sample, smoother, nodes, warp, moved = side
        shape, nominal, (t, _, u, weights, _) = self._pair.signal, self._nominal, sample.signal
        ends = np.array([u.min(0), u.max(0)])
        shift, spans = warp(nominal.signal.u[:_JUDGES].clip(*ends)), ends[1] - ends[0] > 1
        changes, tilt = [change for change, _ in found], np.zeros(len(self._asked))

        def shapes(share: float) -> tuple[Shape, list[Shape]]:
            first, *parts = map(Shape.changed, (shape, *self._parts), [share * c for c in changes])
            return first, parts

        if trust := max(trust for _, trust in found):
            up, down = (self._mean_log(nominal, self._asked, *shapes(s)) for s in (_SMALL, -_SMALL))
            tilt = (up - down) / (2 * _SMALL)
            # What was too noisy to keep still moves the nuisance. Scale the rest to stand for it,
            # so that the variation's own events fit best at the nuisance's true value.
            logs = (self._mean_log(sample, moved.u, *shapes(s)).sum() for s in (0.5, 1.0, 1.5))
            low, middle, high = (total / weights.sum() for total in logs)
            slope = high - low - tilt.sum() / nominal.signal.weights.sum()
            scale = trust * np.clip(
                1 + slope / max(4 * (2 * middle - low - high), 1e-300), 0.5, 2.5
            )
            changes, tilt = [scale * change for change in changes], scale * tilt
            warp = self._fit_warp(sample, smoother, nodes, warp(u), *shapes(1.0))
        signal, backgrounds = changes[0], tuple(changes[1:])
        few = slice(_JUDGES)
        before = shape.at(nominal.signal.t[few], self._asked[few])
        after = shape.changed(signal).at(t[few], self._warped(u[few] + warp(u[few])))
        around = ((nominal.signal.u[few] - u[few].mean(0)) ** 2).sum(1)
        near = np.argsort(around)[: len(around) if spans.all() else len(around) // 10 + 1]
        lost = bool(
            np.median(after)
            < np.median(before[near]) - _LOST - 4 * after.std() / np.sqrt(len(after))
        )
        return Change(warp, ends, signal, backgrounds, tilt, shift, lost)

    def _approach(self, sample: Simulated) -> Array:
        """Return growing shares of a shift that is too large for the scores to follow at once."""
        if not sample.paired:
            return np.empty(0)
        few = slice(_JUDGES // 5)
        t, moved, u = self._nominal.signal.t[few], sample.signal.t[few], self._asked[few]
        level, shares = self._pair.signal.at(t, u), _GROWTH ** -np.arange(12.0)
        losses = (level - self._pair.signal.at(t + share * (moved - t), u) for share in shares)
        count = next((i for i, loss in enumerate(losses) if np.quantile(loss, 0.9) < _REACH), 11)
        return shares[count:0:-1]

    def _fit_warp(
        self,
        sample: Simulated,
        smoother: Smoother,
        nodes: Nodes,
        shift: Array,
        shape: Shape,
        parts: Sequence[Shape],
    ) -> Curve:
        """Return the warp at which the sample's scores average to the nominal ones."""
        u, sizes, k = sample.signal.u, unsigned(sample.signal.weights), shift.shape[1]
        labels = self._closure.regions.cells(u)
        bends = self._closure.bends[0, :, :k, :k][labels]
        inverse = np.linalg.inv(self._closure.bends[0, :, :k, :k])[labels]
        for _ in range(_MOST_STEPS):
            pulls, squares = self._scores(sample, self._warped(u + shift), shape, parts)
            # Far from the peak the likelihood is flatter than at it, and its scores are smaller.
            steepness = totals(labels, np.einsum("nij,nij->n", inverse, squares)) / k
            flatness = np.clip(2 * steepness / totals(labels, sizes).clip(1e-300), 1e-9, 1)[labels]
            pulls = pulls - self._pulls if sample.paired else pulls
            noise = np.einsum("ni,nij,nj->", pulls, inverse, pulls) / (k * sizes @ flatness)
            noise = max(noise, _LEAST_NOISE)
            information = nodes.total(bends * (sizes * flatness)[:, None, None]) / noise
            warp = smoother.step(
                nodes.total(pulls) / noise, information, nodes.total(pulls**2) / noise**2
            )
            step = warp(u) - shift
            shift = shift + step
            moved, whole = (np.einsum("ni,nij,nj->", a, bends, a) / len(u) for a in (step, shift))
            if moved < max(_SETTLED**2 * min(whole, 1.0), 1e-6):
                break
        return warp

    def _partners(self, sample: Simulated) -> Iterator[tuple[Array, Array]]:
        """Yield signal, then each part's events to judge at its parameters, and their weights."""
        weights = sample.signal.weights
        yield sample.signal.t, (1 - self._b) * weights
        level = unsigned(self._nominal.signal.weights if sample.paired else weights)
        for share, draws in zip(self._shares, sample.backgrounds, strict=True):
            rows = np.arange(len(weights)) % len(draws.t)
            yield (
                draws.t[rows],
                self._b * share * level * draws.weights[rows] / draws.weights[rows].mean(),
            )

    def _log_parts(self, parts: Sequence[Shape], t: Array) -> Array:
        """Return each part's log density, corrected like the nominal ones, (B, n)."""
        origin, whole = np.zeros((len(t), self._asked.shape[1])), self._pair.background
        if whole is None:
            return np.empty((0, len(t)))
        return np.array([p.at(t, origin) for p in parts]) + log_correction(
            whole, self._parts, self._shares, t
        )

    def _log_background(self, parts: Sequence[Shape], t: Array) -> Array | None:
        return logsumexp(self._log_parts(parts, t), 0, self._shares[:, None]) if parts else None

    def _scores(
        self, sample: Simulated, u: Array, shape: Shape, parts: Sequence[Shape]
    ) -> tuple[Array, Array]:
        """Return the weighted scores in u for each signal event with its partners, and squares."""
        k = u.shape[1]
        errors = np.einsum("rii->ri", self._closure.variances[0, :, :k, :k]) ** -0.5
        steps = np.minimum(0.04 * errors, 0.02)[self._closure.regions.cells(sample.signal.u)]
        pulls, squares = np.zeros(u.shape), np.zeros((len(u), k, k))
        for t, weights in self._partners(sample):
            up, down = (
                np.column_stack([shape.at(t, u + s * steps * e) for e in np.eye(k)])
                for s in (1, -1)
            )
            scores = (up - down) / (2 * steps)
            if (other := self._log_background(parts, t)) is not None:
                scores *= expit((up + down) / 2 - other[:, None] + np.log((1 - self._b) / self._b))
            pulls += weights[:, None] * scores
            squares += np.abs(weights)[:, None, None] * outer(scores)
        return pulls, squares

    def _mean_log(self, sample: Simulated, u: Array, shape: Shape, parts: Sequence[Shape]) -> Array:
        """Return the weighted log likelihood of each signal event with its partners."""
        each = (
            weights * log_mixture(shape.at(t, u), self._log_background(parts, t), self._b)
            for t, weights in self._partners(sample)
        )
        return sum(each, np.zeros(len(u)))

    def _tilts(self, scores: list[Array]) -> Curve:
        """Return smooth means of some weighted scores, and of those of the parts' shares."""
        signal, shares = self._nominal.signal, np.zeros((len(self._parts), len(self._asked)))
        for t, weights in self._partners(self._nominal) if len(self._parts) > 1 else ():
            each = self._log_parts(self._parts, t)
            whole = logsumexp(each, 0, self._shares[:, None])
            level = log_mixture(self._pair.signal.at(t, self._asked), whole, self._b)
            shares += weights * (np.exp(each - level) - np.exp(whole - level))
        terms = Terms.polynomials(2, highest_degrees(signal.u))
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
