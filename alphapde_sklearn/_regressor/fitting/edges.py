"""What the events show about the ends of each parameter's range.

A bound that events lie on holds probability. The kernels then describe a latent parameter that goes
on beyond it, and `Censoring` puts what spills over onto the bound. And with ``bounds="auto"``, a
sharp edge of the simulation is a bound.
"""

from dataclasses import replace

import numpy as np

from ..._densities.kernels.whitening import Frame
from ..._densities.posterior.bounds.censoring import Censoring
from ..._densities.posterior.source import DensitySource
from ..._shared.inputs.events import Events
from ..._shared.statistics import distinct_rows, independent_columns, spacings
from ..._shared.typing import Array, Mask
from ..options import Options
from .boundaries import MOST_FOLDED, on_a_ridge

# A bound is an atom, which holds probability, if at least this many events and this share of the
# weight lie on it. With fewer, a mirror costs no coverage that matters.
_ATOM_EVENTS, _ATOM_SHARE = 3, 0.02
_NEAR_SHARE = 0.1  # of the events inside, whose density the latent parameter continues
_DEEPEST = 1.0  # the latent parameter goes at most this many ranges beyond a bound
_FEWEST_FOR_EDGES = 100  # with fewer events, the tail of a normal can look like an edge
# An edge is sharp if the events next to it are at most this many times as far apart as those in the
# middle. In a flat sample that ratio is 1 +/- 0.25, and in a normal one at least 3.5.
_SHARP = 2.0
_EDGE_EVENTS = 1.5  # times root N count as next to an edge: ever more, in an ever thinner layer
_OUTERMOST = 6  # events, which must likewise not thin out, as those of a short tail do
# A posterior must be this many spacings of the events wide. A narrower one gains less from an edge
# than is lost on the new values that fall beyond it.
_LEAST_SPACINGS = 15.0
# In spacings of the events. One would be the unbiased place of the edge; a little more leaves fewer
# new values beyond it.
_MARGIN = 1.5


def with_kernel_bounds(events: Events, options: Options) -> tuple[Events, Options]:
    """Return the events and the options as the kernels are to see them.

    Sharp edges become bounds. A bound that is an atom is opened, and its events are spread beyond
    it; `with_atoms` closes it again once the kernels stand.
    """
    if options.prior:  # the posterior is then a ratio, which no bound distorts
        return events, options
    if options.edges:
        low, high = sharp_edges(events, options)
        return events, options._replace(low=low, high=high, mirrors=True)
    atoms = _atoms(events, options)
    if not atoms.any():
        return events, options
    low, high = np.where(atoms, [[-np.inf], [np.inf]], [options.low, options.high])
    latent = replace(events, y=_latent(events, options, atoms))
    return latent, options._replace(low=low, high=high, mirrors=True)


def with_atoms(source: DensitySource, options: Options, opened: Options) -> DensitySource:
    """Return the posteriors inside the user's bounds, of which the kernels saw some `opened`."""
    if (options.low <= opened.low).all() and (options.high >= opened.high).all():
        return source
    latent = source.boundary
    low, high = np.maximum(options.low, latent.low), np.minimum(options.high, latent.high)
    return replace(source, boundary=Censoring(low, high, latent))


def sharp_edges(events: Events, options: Options) -> Array:
    """Return bounds (2, k) just beyond each sharp edge of the simulation, and else infinite."""
    first = distinct_rows(events.X, events.y)[0]
    z = options.scales.straight(events.y[first])
    n, k = z.shape
    edges = np.outer([-np.inf, np.inf], np.ones(k))
    if n < _FEWEST_FOR_EDGES or k > MOST_FOLDED or _are_tied(events):
        return edges
    factor = Frame.of(events.X, options.scales.straight(events.y), events.weights).y_factor
    if on_a_ridge(factor).any():
        return edges  # a mirror would turn it
    widths = np.linalg.norm(factor, axis=1)  # of the posteriors, by a linear regression
    count = round(_EDGE_EVENTS * np.sqrt(n))
    for side, sign in enumerate((1, -1)):
        values = np.sort(sign * z, axis=0)  # from this edge inwards
        # The mean distance between neighbouring values, in three places.
        outermost = (values[_OUTERMOST] - values[0]) / _OUTERMOST
        at_edge = (values[count] - values[0]) / count
        in_middle = (values[3 * n // 4] - values[n // 4]) / (n / 2)

        stays_dense = (at_edge < _SHARP * in_middle) & (outermost < _SHARP * at_edge)
        # A value that events share, such as a cap, needs room on both of its sides.
        is_shared = values[_ATOM_EVENTS - 1] == values[0]
        matters = widths > _LEAST_SPACINGS * at_edge
        sharp = stays_dense & matters & ~is_shared
        places = options.scales.natural(sign * (values[0] - _MARGIN * at_edge))
        edges[side] = np.where(sharp, places, edges[side])
    return edges


def _are_tied(events: Events) -> bool:
    varying = int(np.count_nonzero(np.ptp(events.y, axis=0)))
    return len(independent_columns(events.y, events.weights)) < varying


def _atoms(events: Events, options: Options) -> Mask:
    """Return which lower and upper bounds have events on them, (2, k)."""
    on = np.array([events.y <= options.low, events.y >= options.high])
    if not on.any():
        return on[:, 0]
    first = distinct_rows(events.X, events.y)[0]
    enough = (on[:, first].sum(1) >= _ATOM_EVENTS) & (events.weights @ on >= _ATOM_SHARE)
    return enough & (options.scales.period == 0)


def _latent(events: Events, options: Options, atoms: Mask) -> Array:
    """Return y, with the events on a bound spread beyond it at the density of those next to it.

    Kernels then carry as much probability inwards over the bound as they carry out. A discrete
    value already stands for a cell that reaches beyond, and tied parameters must stay tied.
    """
    if _are_tied(events):
        return events.y
    y, z = events.y.copy(), options.scales.straight(events.y)
    first, copies = distinct_rows(events.X, events.y)
    levels = np.random.default_rng(0).random((len(first), y.shape[1]))[copies]
    for side, j in np.argwhere(atoms):
        sign = 1 - 2 * side
        on = sign * events.y[:, j] <= sign * (options.low, options.high)[side][j]
        if on.all() or spacings(z[~on][:, [j]])[0]:
            continue
        distances = np.abs(z[:, j] - z[on, j][0])  # from the bound
        reach = np.quantile(np.unique(distances[~on]), _NEAR_SHARE, method="higher")
        density = events.weights[~on & (distances <= reach)].sum() / reach
        # At that density, the atom's weight fills a layer this deep.
        depth = min(events.weights[on].sum() / density, _DEEPEST * np.ptp(z[:, j]))
        moved = z[on, j] - sign * depth * levels[on, j]
        y[on, j] = np.exp(moved) if options.scales.log[j] else moved
    return y
