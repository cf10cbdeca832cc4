"""A likelihood free of smoothing bias, from the training sample alone.

Each event is reduced to a few statistics, and their distribution given alpha is modelled directly,
then tested and corrected. A poor statistic or shape costs precision, but not coverage.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy.spatial import KDTree

from ...._belts.asinh_map import AsinhMap
from ...._belts.discrepancies import Discrepancies
from ...._shared.runtime.quoting import quote_ranges
from ...._shared.statistics import robust_location_scale
from ...._shared.typing import Array
from ..shapes.shape import Shape
from .closure import Closure
from .morphs import Morphs, log_correction
from .observed import Likelihood, Observed, Variations
from .statistics import Statistics

_GUIDES = 200  # observed events that point to where a narrow peak may lie


class ClosedLikelihood(Likelihood, stored_as="ClosedLikelihood"):
    """Statistics of the events, the shapes of their distributions, and the closure of those."""

    statistics: Statistics
    stretch: AsinhMap  # from the parameters to u
    signal: Shape
    background: Shape | None
    closure: Closure
    landmarks: Array  # some signal events as (t, u), if the likelihood can have narrow peaks
    morphs: Morphs | None = None

    def observe(self, X: Array) -> Observed:
        versions, k = self.statistics.versions(X), len(self.stretch.scale)
        # The folds' log likelihoods are averaged, each being like that of a simulated event.
        t, counts = self.signal.pooled(versions.reshape(-1, versions.shape[2]))
        tilt = self.closure.tilt
        background = None if self.background is None else self.background.at_origin(t)
        return Observed(
            counts / len(versions),
            partial(self._log_signal, t),
            background,
            self._inflation,
            tilt and (lambda grid: -len(X) * tilt(self.stretch(grid))[:, 0]),
            self._guesses(versions[0]),
            versions[..., :k] if self.statistics.summary else None,
            self._variations(t, len(X), self.morphs) if self.morphs else None,
        )

    def problems(self, names: tuple[str, ...], ends: Array | None = None) -> tuple[str, ...]:
        misfits, doubts, problems = self.closure.misfits, self.closure.doubts, []
        low, high = self.stretch(ends) if ends is not None else (-np.inf, np.inf)

        def touched(found: Discrepancies) -> Iterator[tuple[str, float]]:
            for box in found.ranges():
                if (box[0] <= high).all() and (box[1] >= low).all():
                    yield quote_ranges(names, self.stretch.inverse(box)), found.at(*box)

        problems += [
            f"The closure test fails for {where}: the likelihood is biased by up to {size:.2g} of "
            "one event's error, which is added to the error there. Simulate more events in that "
            "range, or check it for a jump."
            for where, size in touched(misfits)
        ]
        for where, size in touched(doubts):
            if size:
                problems.append(
                    f"The simulated values lie too far apart for {where}: interpolation may be off "
                    f"by {size:.2g} of one event's error, which is added to the error there. "
                    "Simulate values in between."
                )
            elif ends is not None:  # it concerns only a measurement that lands there
                problems.append(
                    f"Nothing was simulated for {where}, so the result rests on an interpolation "
                    "that cannot be tested. Simulate values in between."
                )
        return (*problems, *(self.morphs.problems if self.morphs else ()))

    def _variations(self, t: Array, n: int, morphs: Morphs) -> Variations:
        correction: Array = np.zeros(len(t))
        if self.background is not None:
            correction = log_correction(self.background, morphs.parts, morphs.shares, t)

        def densities(grid: Array, strengths: Array, fractions: Array) -> tuple[list[Array], Array]:
            moved = morphs.moved(u := self.stretch(grid), strengths)
            changes = np.tensordot(strengths, morphs.signal, 1) if morphs.signal.any() else None
            signal = self.signal.on_grid(t, moved + self.closure.warp(moved), changes)
            parts = [
                part + correction[:, None] for part in morphs.log_parts(t, strengths, u.shape[1])
            ]
            moves = np.hstack([strengths, fractions - np.outer(fractions.sum(1), morphs.shares)])
            return [signal, *parts], -n * (morphs.tilts(moved.clip(-1, 1)) * moves).sum(1)

        return densities

    def _log_signal(self, t: Array, grid: Array) -> Array:
        u = self.stretch(grid)
        return self.signal.on_grid(t, u + self.closure.warp(u))

    def _inflation(self, n: int, alpha: Array, b: float, precision: float) -> Array:
        u = self.stretch(alpha[None])[0]
        return self.closure.inflation(u, b, n, precision, self.signal.leverage(u))

    @cached_property
    def _tree(self) -> tuple[KDTree, Array]:
        t = self.landmarks[:, : -len(self.stretch.scale)]
        scale = robust_location_scale(t, np.ones(len(t)))[1]
        return KDTree(t / scale), scale

    def _guesses(self, t: Array) -> Array | None:
        """Return the parameters of the simulated events most like some observed ones."""
        if not len(self.landmarks):
            return None
        tree, scale = self._tree
        guides = t[np.argsort(t[:, 0])[:: len(t) // _GUIDES + 1]]
        nearest = tree.query(guides / scale, 2 if len(t) > 30 else 20)[1]
        return self.stretch.inverse(self.landmarks[np.unique(nearest), t.shape[1] :])
