"""How each source changes a sample's shares of the cells, without what is likely to be noise.

Noise would pass for a shape that the data can rule out, and so constrain the source. Worse, if a
source moves events, all its changes hold minus the nominal sample's own noise, so a fit could pull
it just to undo that. So a change is split twice, into pieces that are each shrunk by themselves:
into polynomials of the nuisance t, and into smooth and rough shapes over the cells.

A source's changes at t = -1 and 1 are interpolated as HistFactory does. If it moves events so far
that this would be wrong, the cells are filled anew at several values of t, and a spline joins them.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from ....._shared.typing import Array, Index
from ....templates.responses import Responses
from .noise import typical_weights
from .samples import Change, Described
from .shrinkage import believed, size_without_noise, tally

_REACH = 3  # deviations to which events are moved; the prior has 0.3% beyond
_PRIOR_WIDTH = 1.5  # of the weights of the knots: wider than the prior, so that far ones count too
_MATTERS = 0.1  # errors of the counts, for the term in t^2; at two deviations it is four times that
_RESOLVED = 0.002  # the share of a response's square that its two highest degrees may hold
_KNOTS_PER_DEVIATION = (1, 2, 4)  # the last follows a peak that moves by three widths
_UNEXPLAINED = 0.1  # the most of a change's square that a guessed displacement may leave

Locate = Callable[[Array], Index]


class Morph(NamedTuple):
    """One sample's shares as a source moves its events, from knots between t = -3 and 3.

    A spline joins the square roots of the shares, so none can turn negative.
    """

    variation: int  # the source's last
    sample: int
    roots: Array  # (K, C)

    def change(self, t: Array) -> Array:
        """Return that of the shares at values of the nuisance (G,), (G, C)."""
        roots = _cardinal_splines(len(self.roots))(t) @ self.roots
        return roots**2 - self.roots[len(self.roots) // 2] ** 2

    def derivative(self, t: Array) -> Array:
        """Return its derivative, (G, C)."""
        splines = _cardinal_splines(len(self.roots))
        return 2 * (splines(t) @ self.roots) * (splines(t, 1) @ self.roots)


@cache
def _cardinal_splines(count: int) -> CubicHermiteSpline:
    """Return the natural cubic splines that are one at one knot each, and go on straight."""
    knots, values = np.linspace(-_REACH, _REACH, count), np.eye(count)
    slopes = CubicSpline(knots, values, bc_type="natural")(knots, 1)
    return CubicHermiteSpline(
        np.r_[knots[0] - 1, knots, knots[-1] + 1],
        np.vstack([values[0] - slopes[0], values, values[-1] + slopes[-1]]),
        np.vstack([slopes[0], slopes, slopes[-1]]),
    )


class ShapeResponse(NamedTuple):
    """The change of one sample's shares by one source, at K values of its nuisance."""

    knots: Array  # (K,)
    simulated: Array  # (K, 1 + R, C): the tallies as they were counted
    smoothed: Array  # the same without their noise, as the model has them

    @property
    def is_morphed(self) -> bool:
        return len(self.knots) > 2

    def at(self, t: float) -> Array:
        """Return the smoothed change at one of the knots, (C,)."""
        return self.smoothed[np.abs(self.knots - t).argmin(), 0]


class _Motion(NamedTuple):
    """One way to move a sample's events by a source with K variations."""

    by_moving: Callable[[float], Array]  # the tally of the change of the shares at any t
    besides: Array  # (K, 1 + R, C): the tallies of what else the variations change
    smooth_besides: Array  # the same without their noise
    is_known: bool  # whether the displacements were given, and not guessed


class Smoother(NamedTuple):
    """Finds the responses of one sample in one set of cells."""

    events: Described
    locate: Locate
    nominal: Array  # its tally
    shares: Array  # (C,): as the model has them
    least: Array  # (C,): half an event, which Jeffreys' prior gives to an empty cell
    errors: Array  # (C,): of the counts
    # Orthonormal bases (C, r) of changes over the roots of the shares. Those of ever rougher shapes
    # span all of them. The other has those that a fit would take for a change of the yields.
    bases: list[Array]
    of_yields: Array

    @classmethod
    def of(
        cls, events: Described, locate: Locate, shares: Array, variances: Array, s: int, moved: bool
    ) -> "Smoother":
        """Return sample s's, given all samples' shares (S, C) and the counts' variances (C,)."""
        cells, size = locate(events.features), len(variances)
        least = typical_weights(cells, events.weights, size) / 2
        roots, bases = np.sqrt(shares[s] + least), list[Array]()
        for shapes in (*_trends(events, cells, size, moved), np.eye(size)):
            bases.append(_basis(shapes / roots, bases))
        of_yields = _basis(np.vstack([shares * roots / variances, roots]), [])
        nominal, errors = tally(cells, events.weights, events.groups, size), np.sqrt(variances)
        return cls(events, locate, nominal, shares[s], least, errors, bases, of_yields)

    @property
    def roots(self) -> Array:
        """Those of the shares, to which their noise is about proportional."""
        return np.sqrt(self.shares + self.least)

    def given(self, sides: list[Change | None]) -> ShapeResponse:
        """Return the response at the source's own variations. None leaves the sample as it is."""
        simulated = np.array([self._change(side) for side in sides])
        unpaired = _has_other_events(sides)
        if len(sides) == 2 and all(side and side.moves for side in sides):
            down, up = simulated
            odd, even = (self._smoothed((up + sign * down) / 2, unpaired) for sign in (-1, 1))
            smoothed = np.array([even - odd, even + odd])
        else:
            smoothed = np.array([self._smoothed(each, unpaired) for each in simulated])
        return ShapeResponse(np.array([-1.0, 1.0])[-len(sides) :], simulated, smoothed)

    def followed(
        self, sides: list[Change | None], given: ShapeResponse, count: float
    ) -> ShapeResponse:
        """Return the response out to three deviations if a sample of `count` events needs that.

        The nominal events are moved by each variation's displacement, times its strength at t.
        What the variations change besides, such as weights, is interpolated as usual.
        """
        if not any(side and side.moves for side in sides) or not self._is_curved(given, count):
            return given
        motion = self._motion(sides, given, in_part=False)
        if not motion.is_known and any(believed(each / self.roots) for each in motion.besides):
            other = self._motion(sides, given, in_part=True)
            motion = min(motion, other, key=lambda each: self._square(each.smooth_besides))
        by_moving, besides, smooth_besides, is_known = motion
        allowed = _UNEXPLAINED * self._square(given.smoothed)
        if not is_known and self._square(smooth_besides) > allowed:
            return given
        for per_deviation in _KNOTS_PER_DEVIATION:
            knots = np.linspace(-_REACH, _REACH, 2 * _REACH * per_deviation + 1)
            moved = np.array([by_moving(t) for t in knots])
            smoothed, is_resolved = self._smoothed_along(knots, moved)
            if is_resolved:
                break
        strengths = Responses.of([len(sides)]).strengths(knots[:, None])
        simulated = moved + np.tensordot(strengths, besides, 1)
        smoothed += np.tensordot(strengths, smooth_besides, 1)
        # No cell that holds events may be emptied for certain, since one event would rule that out.
        floor = np.minimum(self.least, self.shares)
        shares = np.maximum(self.shares + smoothed[:, 0], floor)
        smoothed[:, 0] = shares / shares.sum(1, keepdims=True) - self.shares
        return ShapeResponse(knots, simulated, smoothed)

    def _motion(self, sides: list[Change | None], given: ShapeResponse, in_part: bool) -> _Motion:
        """Return what the variations' displacements do, and what they leave of the `given` changes.

        Where a displacement must be guessed, it moves all events, or only some `in_part`.
        """
        responses, events = Responses.of([len(sides)]), self.events
        still = np.zeros((len(events.X), len(events.movable))), True
        each = [s.displacements(events, in_part) if s and s.moves else still for s in sides]
        moves, is_known = np.array([move for move, _ in each]), all(known for _, known in each)

        @cache
        def by_moving(t: float) -> Array:
            move = np.tensordot(responses.strengths(np.array([t])), moves, 1)
            return self._tally(events.moved(move)) - self.nominal if t else 0 * self.nominal

        besides = given.simulated - [by_moving(t) for t in given.knots]
        unpaired = _has_other_events(sides)
        smooth_besides = np.array([self._smoothed(change, unpaired) for change in besides])
        return _Motion(by_moving, besides, smooth_besides, is_known)

    def _is_curved(self, given: ShapeResponse, count: float) -> bool:
        """Return whether a term in t^2 would matter. A share a exp(t d / a) has d^2 / (2 a)."""
        changes = given.smoothed[:, 0]
        terms = changes**2 / (2 * np.maximum(self.roots**2, np.abs(changes)))
        return bool(np.linalg.norm(count * terms / self.errors, axis=1).max() > _MATTERS)

    def _smoothed_along(self, knots: Array, simulated: Array) -> tuple[Array, bool]:
        """Return tallies (K, 1 + R, C) smoothed degree by degree, and whether the knots suffice.

        Shares may fall and rise many times over here. So it is their square roots that are
        smoothed, whose noise stays the same.
        """
        roots = np.sqrt((self.shares + simulated[:, :1]).clip(0) + self.least)
        # The further rows of a tally are its noise, which follows by d sqrt(p) = dp / (2 sqrt(p)).
        deviations = (self.nominal[1:] + simulated[:, 1:]) / (2 * roots)
        of_roots = np.concatenate([roots, deviations], axis=1)

        # Polynomials that are orthonormal on the weighted knots. The constant one is not needed.
        root_weights = np.exp(-((knots / _PRIOR_WIDTH) ** 2) / 4)[:, None]
        powers = np.polynomial.chebyshev.chebvander(knots / _REACH, len(knots) - 1)
        polynomials = np.linalg.qr(root_weights * powers)[0][:, 1:] / root_weights
        coefficients = np.tensordot((root_weights**2 * polynomials).T, of_roots, 1)
        kept = np.array([self._shrunk(each, unpaired=False) for each in coefficients])
        by_degree = np.sum(kept[:, 0] ** 2, axis=1)
        changes = np.tensordot(polynomials - polynomials[len(knots) // 2], kept, 1)

        # Back from roots to shares, by dp = 2 sqrt(p) d sqrt(p).
        roots = (self.roots + changes[:, :1]).clip(0)
        deviations = 2 * roots * (changes[:, 1:] + self.nominal[1:] / (2 * self.roots))
        smoothed = np.concatenate([roots**2 - self.roots**2, deviations - self.nominal[1:]], axis=1)
        return smoothed, by_degree[-2:].sum() < _RESOLVED * by_degree.sum()

    def _smoothed(self, change: Array, unpaired: bool) -> Array:
        """Return the tally of a change of the shares, without its noise."""
        return self._shrunk(change / self.roots, unpaired) * self.roots

    def _shrunk(self, tallied: Array, unpaired: bool) -> Array:
        """Return a tally with its part along each basis shrunk.

        What that leaves out and could mimic a yield is then judged by itself. Other events are so
        noisy that it could hide much of mu's error, so if they are `unpaired` it keeps its size.
        """
        kept = np.zeros(tallied.shape)
        for basis in self.bases:
            part = tallied @ basis
            kept += believed(part) * part @ basis.T
        part = (tallied - kept) @ self.of_yields
        factor = size_without_noise(part) if unpaired else believed(part)
        return kept + factor * part @ self.of_yields.T

    def _square(self, changes: Array) -> float:
        return float(np.sum((changes[:, 0] / self.roots) ** 2))

    def _tally(self, events: Described) -> Array:
        return tally(self.locate(events.features), events.weights, events.groups, len(self.shares))

    def _change(self, side: Change | None) -> Array:
        if side is None:
            return 0 * self.nominal
        before = self.nominal if side.before is self.events else self._tally(side.before)
        return self._tally(side.after) - before


def _has_other_events(sides: list[Change | None]) -> bool:
    return any(side and not side.paired for side in sides)


def _basis(shapes: Array, earlier: list[Array]) -> Array:
    """Return an orthonormal basis (C, r) of what some shapes (n, C) add to earlier bases."""
    columns = shapes.T / (np.linalg.norm(shapes, axis=1) + 1e-300)
    for basis in earlier:
        columns = columns - basis @ (basis.T @ columns)
    directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return directions[:, sizes > 1e-6]


def _trends(events: Described, cells: Index, size: int, moved: bool) -> list[Array]:
    """Return the changes of a sample's shares by weights that are powers of a feature.

    The first array (1 + 2 q, C) has the powers up to two, and the other the third and fourth.
    For `moved` events the ratios are left out. Their wiggles are fitted to the nominal sample's
    noise, which such events do not share, so a change along them would undo it.
    """
    known = np.nan_to_num(events.features[events.n_ratios if moved else 0 :])
    centred = known - known.mean(1, keepdims=True)
    centred /= np.abs(centred).max(1, keepdims=True) + 1e-300
    weighted, found = events.weights, []
    for _ in range(4):
        weighted = weighted * centred
        found.append([np.bincount(cells, each, size) for each in weighted])
    return [np.vstack([np.bincount(cells, events.weights, size), *found[:2]]), np.vstack(found[2:])]
