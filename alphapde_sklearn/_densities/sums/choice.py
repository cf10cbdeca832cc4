"""Choose among the algorithms by estimated cost, and build each at most once."""

import enum
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy.spatial.distance import cdist

from ..._shared.typing import Array
from .ball_tree import TreeSum
from .brute import BruteSum
from .gaussians import Gaussians, Spheres
from .lattices.cells import MAX_DIMENSIONS, Layout
from .lattices.lattice import LatticeSum
from .nested import NestedSum, nested_sums
from .products import ProductSum, leaf_sums
from .slabs import SlabSum
from .tiles import FLOAT32_RTOL

T = TypeVar("T")


class Algorithm(enum.IntEnum):
    """The values are part of the stored format."""

    AUTO = 0
    BRUTE = 1
    BALL_TREE = 2
    LATTICE = 3


# Costs are in nanoseconds, and benchmarks/auto_choice.py checks them. Their ratios choose the
# engine; a job's total also tells `twins.job` whether compiled loops would repay their loading.
_EXACT_PAIRS = 4e5  # a problem up to this size is summed exactly, whatever else would save
_TREE_BUILD, _TREE_QUERY, _TREE_LEAF = 45.0, 6e3, 6.0
_PRODUCT_BUILD, _FEATURE_BUILD = 2e5, 20.0  # in all, and for each coefficient
_PLAIN_PAIR, _COMPILED_PAIR = (1.0, 0.06), (0.12, 0.025)  # for the exp, and for each feature
# A visit to a cell costs numpy's overhead, and a copy of each node around it. Alone those took
# 3e4 and 2, so in a close call these values favour direct sums.
_LATTICE_CELL, _LATTICE_NODE = 1.2e5, 3.0
# A point's multiply-add with a node. With it `_lattice_point_cost` is within 25% of the measured
# 210, 370, 3,000 and 55,000 for one to four dimensions.
_LATTICE_PRODUCT = 0.05
_ROUGH_RTOL = 1e-3  # from here not even a small problem is summed exactly, as in the search
# Below this rtol a lattice needs windows so wide that it cannot pay.
_LATTICE_RTOL = 1e-12


def lattice_applies(gaussians: Gaussians) -> bool:
    """Return whether a lattice can hold these terms."""
    return isinstance(gaussians, Spheres) and gaussians.ndim <= MAX_DIMENSIONS


def leftover_load(n_left: int, n_points: int, load: int) -> int:
    """Guess how many points an engine leaves in a whole job, from those that it left in one part.

    The other parts may leave as large a share, or none, since the tails lie in a few of them. The
    geometric mean of both is never far off.
    """
    return int(n_left * max(load / n_points, 1) ** 0.5)


class KernelSum:
    """One set of Gaussians, with the engines that can sum it.

    The choice depends only on the terms and on `load`, the number of points in the whole job,
    never on what is already built: the same call always gives the same digits.
    """

    def __init__(self, gaussians: Gaussians, algorithm: int, rtol: float, n_free: int = 0) -> None:
        self.gaussians, self.algorithm, self.rtol = gaussians, algorithm, rtol
        self._n_free, self._n_features = n_free, gaussians.features(gaussians.centres[:1]).shape[1]
        self._built: dict[str, Any] = {}
        self._locks: dict[tuple[int, str], threading.Lock] = {}

    def log_sum(self, points: Array, load: int, floor: Array | None = None) -> Array:
        """Return the log of the sum at each point, within rtol of the sum or of exp(floor)."""
        engine = self.engine(load)
        result = engine.log_sum(points, floor)
        # A lattice leaves its tails to another engine, and products leave theirs to a direct one.
        choices = (self._without_lattice, self.direct)
        for choose in choices if isinstance(engine, LatticeSum) else choices[1:]:
            rest = np.flatnonzero(np.isnan(result))
            if len(rest):
                engine = choose(leftover_load(len(rest), len(points), load))
                result[rest] = engine.log_sum(points[rest], None if floor is None else floor[rest])
        return result

    def with_marginal(self, load: int) -> NestedSum | SlabSum | None:
        """Return an engine that also sums the marginal without the free axes, if one pays."""
        spheres, rtol = self.gaussians, self.rtol
        if self.algorithm != Algorithm.AUTO or not isinstance(spheres, Spheres):
            return None
        if self._is_small(load) or self._wants_lattice(load):
            return None
        if nested_sums.compiled:
            n_leading = spheres.ndim - self._n_free
            return self._once("nested", lambda: NestedSum(spheres, n_leading, rtol))
        # Slabs visit every term, so they replace only the products that do the same.
        if self._n_free != 1 or self.direct_cost(load) <= self._product_cost(load):
            return None
        if not self._once("slabs suit", lambda: SlabSum.suits(spheres, rtol)):
            return None
        return self._once("slabs", lambda: SlabSum(spheres, rtol))

    def engine(self, load: int) -> BruteSum | ProductSum | LatticeSum:
        """Return the best engine for sums at `load` points."""
        return self.lattice(load) or self._without_lattice(load)

    def _without_lattice(self, load: int) -> BruteSum | ProductSum:
        exact = self._is_small(load) and self.rtol < _ROUGH_RTOL
        free = self.algorithm == Algorithm.AUTO and not exact
        if free and self._product_cost(load) < self.direct_cost(load):
            return self._once("products", lambda: ProductSum(self.gaussians, self.rtol))
        return self.direct(load)

    def direct(self, load: int) -> BruteSum | TreeSum:
        """Return the better of the engines that can also name each point's neighbours."""
        if self.algorithm == Algorithm.AUTO:
            exact = self._is_small(load) or self._brute_cost(load) <= self._tree_cost(load)
        else:
            exact = self.algorithm == Algorithm.BRUTE
        return BruteSum(self.gaussians) if exact else self._tree()

    def lattice(self, load: int, rival_cost: float | None = None) -> LatticeSum | None:
        """Return the lattice if it was asked for, or beats direct sums or a given cost."""
        spheres = self.gaussians
        if not self._wants_lattice(load, rival_cost) or not isinstance(spheres, Spheres):
            return None
        return self._once("lattice", lambda: LatticeSum(spheres, self._layout(), self.rtol))

    def cost(self, load: int) -> float:
        """Return the estimated cost of one point in a job of `load` points, set-up aside."""
        if self._wants_lattice(load):
            return self._lattice_point_cost()
        if self.algorithm == Algorithm.BRUTE or self._is_small(load):
            return self._brute_cost(1)
        return self._tree_cost(1) - self._tree_cost(0)

    def direct_cost(self, load: int) -> float:
        """Return the estimated cost of `load` points without a lattice, set-up included."""
        if self._is_small(load):
            return self._brute_cost(load)
        return min(self._brute_cost(load), self._tree_cost(load))

    def _is_small(self, load: int) -> bool:
        return load * len(self.gaussians) <= _EXACT_PAIRS

    def _wants_lattice(self, load: int, rival_cost: float | None = None) -> bool:
        if not lattice_applies(self.gaussians) or self.rtol < _LATTICE_RTOL:
            return False
        if self.algorithm != Algorithm.AUTO or self._is_small(load):
            return self.algorithm == Algorithm.LATTICE
        rival = self.direct_cost(load) if rival_cost is None else rival_cost
        points = (len(self.gaussians) + load) * self._lattice_point_cost()
        if points > rival:
            return False
        layout = self._layout()
        cell = _LATTICE_CELL + _LATTICE_NODE * (3 * layout.side) ** layout.ndim
        visits = len(layout.sources) + min(load, len(layout.sources))
        unserved = self._tree_cost(0) + (1 - layout.served_share) * rival
        return points + visits * cell + unserved < rival

    def _lattice_point_cost(self) -> float:
        # A rough model, which takes a window to have 30 nodes on each axis at any rtol.
        ndim, window = self.gaussians.ndim, 30
        return 130.0 * ndim + window ** ((ndim + 1) // 2) + _LATTICE_PRODUCT * window**ndim

    def _brute_cost(self, load: int) -> float:
        per_axis = 0.45 if isinstance(self.gaussians, Spheres) else 1.5
        return load * len(self.gaussians) * (3.0 + per_axis * self.gaussians.ndim)

    def _product_cost(self, load: float) -> float:
        compiled = self.rtol >= FLOAT32_RTOL and leaf_sums.compiled
        exp, feature = _COMPILED_PAIR if compiled else _PLAIN_PAIR
        n_terms, n_features = len(self.gaussians), self._n_features
        build = _PRODUCT_BUILD + n_terms * n_features * _FEATURE_BUILD
        return build + load * n_terms * (exp + feature * n_features)

    def _tree_cost(self, load: int) -> float:
        n_terms, ndim = self.gaussians.centres.shape
        build = 1e6 + n_terms * _TREE_BUILD * np.log2(n_terms)
        leaves = 4 * np.sqrt(n_terms) * _TREE_LEAF * min(ndim, 2)
        pairs = self._product_cost(load * self._once("reach", self._share_in_reach))
        return float(build + load * (_TREE_QUERY + leaves) + pairs)

    def _share_in_reach(self) -> float:
        """Estimate the share of terms that the tree keeps for a typical query."""
        centres = self.gaussians.centres
        distances = cdist(centres[:: len(centres) // 32 + 1], centres[:: len(centres) // 512 + 1])
        # A tile and a leaf both have a size, which widens the search beyond the kernels' reach.
        # The widest kernel of a leaf sets its reach.
        reach = np.sqrt(16 - 2 * np.log(self.rtol)) * np.quantile(self.gaussians.widths(), 0.9)
        return float(np.mean(distances < reach + 2 * np.quantile(distances, 0.01)))

    def _tree(self) -> TreeSum:
        return self._once("tree", lambda: TreeSum(self.gaussians, self.rtol))

    def _layout(self) -> Layout:
        def plan() -> Layout:
            points = self.gaussians.centres / self.gaussians.widths()[:, None]
            return Layout(points, self._n_free, self.rtol)

        return self._once("layout", plan)

    def _once(self, name: str, build: Callable[[], T]) -> T:
        # A forked child takes locks of its own: its parent's may be held by a thread that it lacks.
        with self._locks.setdefault((os.getpid(), name), threading.Lock()):
            if name not in self._built:
                self._built[name] = build()
            return self._built[name]
