"""Values of the parameters, put in the order and the units of the training ones."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..runtime.quoting import quote_range
from ..runtime.storage import Record
from ..typing import Array, Mask
from ..warnings import ExtrapolationWarning, warn
from .arguments import check_choice, check_values, read_numbers
from .containers import as_record, is_pandas, same_names
from .limits import MOST_GRID_POINTS, Extent, check_size
from .units import NO_UNIT, in_units

SCALES = ("linear", "log", "periodic")
SEARCHED_SCALES = ("auto", *SCALES)
_GRID_SLACK = 0.02  # of the simulated range; a grid with round ends may overhang it by this much
# Among random values on a circle, the widest gap is seldom over this many times the next widest.
LIKE_GAPS = 3.0
ARC_GAP = 0.2  # of a period: a wider gap is more than a grid of values leaves


class HasParameters(Protocol):
    """Anything that knows what the parameters are: events, a model, or `Parameters`."""

    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def units(self) -> tuple[str, ...]: ...  # empty if they have none


class Parameters(NamedTuple):
    """The names and the units of y's columns."""

    names: tuple[str, ...]
    units: tuple[str, ...] = ()


class Scales(Record, stored_as="Scales"):
    """Which parameters are logarithmic, and which periodic. Arrays are (k,), or (1,) for all.

    `straight` takes the user's values to the coordinates in which kernels work, and `natural` takes
    them back. A periodic parameter lies on a circle, and its seam is the point where its two bounds
    meet.
    """

    log: Mask
    start: Array  # the bounds of a periodic parameter; for any other, both are 0
    end: Array

    @property
    def period(self) -> Array:
        """The period of each parameter, or 0 if it has none."""
        return self.end - self.start

    @property
    def circles(self) -> list[int]:
        """The positions of the periodic parameters."""
        return np.flatnonzero(self.period).tolist()

    def keep(self, kept: Sequence[int]) -> "Scales":
        """Return the scales of some of the parameters."""
        at = np.minimum(kept, len(self.log) - 1)  # a single entry stands for every parameter
        return Scales(self.log[at], self.start[at], self.end[at])

    def marginal(self, j: int) -> "Scales":
        """Return the scale of parameter j alone."""
        return self.keep([j])

    def turned(self, share: float) -> "Scales":
        """Return the scales with each seam moved down by a share of its period."""
        return Scales(self.log, self.start - share * self.period, self.end - share * self.period)

    def near(self, y: Array, centre: Array) -> Array:
        """Return values (..., k), moved by whole periods to within half a period of a centre."""
        periodic = self.period > 0
        offsets = np.where(periodic, y - centre, 0.0)
        turns = offsets / np.where(periodic, self.period, 1)
        # Both ends of a period stay where they are, whatever the rounding, and so does infinity.
        beyond = np.isfinite(turns) & (np.abs(turns) > 0.5 + 1e-9)
        return y - self.period * np.where(beyond, np.round(turns), 0.0)

    def wrap(self, y: Array) -> Array:
        """Return values (..., k), with the periodic ones inside their bounds."""
        if not self.circles:
            return y
        middle = (self.start + self.end) / 2
        moved = np.clip(self.near(y, middle), self.start, self.end)
        return np.where((self.period > 0) & np.isfinite(y), moved, y)

    def wrap_sample(self, y: Array) -> Array:
        """Return events (N, k) wrapped, and equal where they differed only by whole periods."""
        wrapped = self.wrap(y)
        for j in np.flatnonzero((wrapped != y).any(0)):
            values, places = np.unique(wrapped[:, j], return_inverse=True)
            # Scaling a value and taking off its turns each round once; eight units leave room.
            rounding = 8 * np.spacing(np.abs([y[:, j], wrapped[:, j]]).max())
            is_new = np.diff(values, prepend=-np.inf) > rounding
            clusters = np.cumsum(is_new) - 1
            wrapped[:, j] = values[is_new][clusters[places]]
        return wrapped

    def covered(self, y: Array) -> Array:
        """Return the lowest and the highest value of each parameter among events (N, k), (2, k).

        Events on a circle always leave some gap at the seam. If that is not much wider than the
        gaps between other events, they cover the whole circle, and its bounds are returned.
        """
        y = self.wrap(y)
        widest_gap = np.diff(np.sort(y, axis=0), axis=0).max(0)
        gap_at_seam = self.period - np.ptp(y, axis=0)
        like_others = np.minimum(LIKE_GAPS * widest_gap, widest_gap + ARC_GAP * self.period)
        goes_round = (self.period > 0) & (gap_at_seam <= like_others)
        return np.where(goes_round, [self.start, self.end], [y.min(0), y.max(0)])

    def straight(self, y: Array) -> Array:
        """Return values (..., k), with the logarithms of the logarithmic ones."""
        return np.where(self.log, np.log(np.maximum(y, np.finfo(float).tiny)), y)

    def straight_bounds(self, bounds: Array) -> Array:
        """Return `straight` of bounds (2, k). One that has no logarithm becomes minus infinity."""
        return np.where(self.log & (bounds <= 0), -np.inf, self.straight(bounds))

    def natural(self, z: Array) -> Array:
        """Return the values (..., k) that `straight` takes to z."""
        return np.exp(z, out=np.array(z, float), where=self.log)

    def between(self, low: Array, high: Array, count: int) -> Array:
        """Return points (count, k) from low to high, which are even on each parameter's scale."""
        return self.natural(np.linspace(self.straight(low), self.straight(high), count))

    def targets(self, y: Array) -> Array:
        """Return what a summary is trained to predict of events (N, k), (N, k + n_periodic).

        First come the parameters that are not periodic, after `straight`. The cosines of the
        periodic ones follow, and then their sines, since an angle itself jumps at the seam.
        """
        angles = 2 * np.pi * y[:, self.circles] / self.period[self.circles]
        lines = np.delete(self.straight(y), self.circles, axis=1)
        return np.hstack([lines, np.cos(angles), np.sin(angles)])


LINEAR = Scales(np.zeros(1, bool), np.zeros(1), np.zeros(1))


def read_scales(given: Any, names: tuple[str, ...], choices: tuple[str, ...]) -> list[str]:
    """Return each parameter's scale, from one, a list or a dict; by default the first choice."""
    if is_pandas(given):
        given = given.to_dict() if given.index.inferred_type == "string" else list(given)
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"parameter_scale names {unknown}, but the parameters are {list(names)}. Use those "
                "names, or pass a list."
            )
        given = [given.get(name, choices[0]) for name in names]
    elif not isinstance(given, list | tuple | np.ndarray):
        given = [given] * len(names)
    if len(given) != len(names):
        raise ValueError(
            f"parameter_scale has {len(given)} entries and y has {len(names)} parameter(s). Pass "
            "one for each, or a dict by name."
        )
    return [str(check_choice(scale, "parameter_scale", choices)) for scale in given]


def default_names(k: int) -> tuple[str, ...]:
    """Return the names of parameters that came without any."""
    return ("alpha",) if k == 1 else tuple(f"alpha{j}" for j in range(k))


def read_parameters(
    data: Any, about: HasParameters, name: str, infinite: bool = False, gaps: bool = False
) -> Array:
    """Return a copy of parameter values as rows (n, k), in the order and the units of `about`.

    Values that do not fit that shape keep the one that they had, so that the caller can refuse it
    in its own words. `name`, `infinite` and `gaps` are as in `check_values`.
    """
    k = len(about.names)
    found = read_numbers(as_record(data, about.names), name)
    values = found.values.copy()
    units = np.broadcast_to(found.units, values.shape) if found.has_units else None
    if found.names and (values.ndim == 2 or len(found.names) > 1):
        order = _order(found.names, about.names, name)
        values = values[..., order]
        units = None if units is None else units[..., order]
    elif found.names and k == 1:
        _order(found.names, about.names, name)  # only to warn if the column has another name
    # A flat list holds n values of a single parameter, or one value of each of the k.
    is_flat_list = values.ndim < 2 and k in (1, values.size)
    shape = (-1, k) if is_flat_list else values.shape
    values = values.reshape(shape)
    if units is not None and values.shape[-1:] == (k,):
        units = units.reshape(shape)
        shared = units[:1] if (units == units[:1]).all() else units  # one row is quicker
        values = in_units(values, shared, about.units or NO_UNIT, name)
    return check_values(values, name, infinite=infinite, gaps=gaps)


def check_parameters(y: Any, about: HasParameters, n: int, infinite: bool = False) -> Array:
    """Return a value of the parameters for each of n rows, (n, k)."""
    points, k = read_parameters(y, about, "y", infinite), len(about.names)
    if points.shape not in ((n, k), (1, k)):
        raise ValueError(
            f"y has shape {points.shape}, but there are {n} rows and {k} parameter(s). Pass "
            "one value for each row, or use logpdf_grid for every row at every point."
        )
    return np.broadcast_to(points, (n, k))


def check_truths(y: Any, about: HasParameters, n: int) -> Array:
    """Return the true parameters of n events, (n, k)."""
    values, k = read_parameters(y, about, "y"), len(about.names)
    if values.shape != (n, k):
        raise ValueError(
            f"y has shape {values.shape}, but there are {n} events and {k} parameter(s). Pass "
            "the true parameters of each event."
        )
    return values


def read_bounds(bounds: Any, about: HasParameters) -> Array:
    """Return a pair for each parameter, (k, 2), from one pair, k of them, or a table by name."""
    k = len(about.names)
    if is_pandas(bounds) and bounds.ndim == 2 and set(bounds.index) & set(about.names):
        bounds = bounds.T  # the parameters name its rows, and only columns keep their names
    found = read_numbers(bounds, "bounds")
    values, names = found.values, found.names or ()
    # The columns are the parameters if they bear their names, or any names but those of two ends.
    has_known_names = bool(set(names) & set(about.names))
    if values.ndim == 2 and set(names) < set(about.names) and has_known_names:
        raise ValueError(
            f"bounds has no pair for {sorted(set(about.names) - set(names))}. Give one for every "
            "parameter; (-np.inf, np.inf) leaves a parameter open."
        )
    has_other_names = values.shape == (2, k) and bool(names) and not _are_ends(names)
    if values.ndim == 2 and (has_known_names or has_other_names):
        pairs = read_parameters(found, about, "bounds", infinite=True).T
    elif values.shape in ((2,), (k, 2)):
        units = np.array(about.units or [NO_UNIT] * k)[:, None]
        pairs = in_units(np.broadcast_to(values, (k, 2)), found.units, units, "bounds")
    else:
        pairs = values
    if pairs.shape != (k, 2):
        raise ValueError(
            f"bounds has shape {values.shape}. Pass (low, high), or one such pair for each of the "
            f"{k} parameter(s); an end may be infinite."
        )
    return check_values(pairs, "bounds", infinite=True)


def check_grid(grid: Any, about: HasParameters, n_rows: int, most: int = MOST_GRID_POINTS) -> Array:
    """Return a grid as (G, k), if a table of it for `n_rows` rows is within the limits."""
    limit = Extent(0, most, "points", "Use a coarser one")
    found = read_numbers(as_record(grid, about.names), "grid", limit)
    shape = found.values.shape
    n_points = shape[0] if shape else 1
    check_size(n_rows * n_points, "The table", "Use fewer rows or grid points at a time")
    points = read_parameters(found, about, "grid")
    n_parameters = len(about.names)
    if n_parameters > 1 and len(shape) < 2 and not found.names:
        points = points.ravel()  # k values along one axis are a likelier mistake than one point
    if points.ndim != 2 or points.shape[1] != n_parameters or not len(points):
        raise ValueError(
            f"grid has shape {shape}. Pass at least one point, as rows with one column for each "
            f"of the {n_parameters} parameters."
        )
    return points


def check_grid_overlap(grid: Array, simulated: Array, names: tuple[str, ...]) -> None:
    """Refuse a grid (G, k) that misses the simulated range (2, k); warn if part of it does."""
    first, last = simulated
    slack = _GRID_SLACK * (last - first)
    outside = (grid < first - slack) | (grid > last + slack)
    for j in np.flatnonzero(outside.any(0)):
        text = f"the simulated range of {names[j]}, {quote_range(first[j], last[j])}"
        if outside[:, j].all():
            raise ValueError(
                f"The grid does not overlap {text}. Check its units, or simulate there."
            )
        warn(
            f"{outside[:, j].sum()} grid point(s) lie outside {text}, where the likelihood is "
            "extrapolated. Narrow the grid, or simulate a wider range.",
            ExtrapolationWarning,
        )


def _are_ends(labels: tuple[str, ...]) -> bool:
    """Return whether two columns are called something like low and high."""
    lows = "lo", "min", "left", "start", "from"
    highs = "hi", "up", "max", "right", "end", "stop", "to"
    if len(labels) != 2:
        return False
    return labels[0].lower().startswith(lows) and labels[1].lower().startswith(highs)


def _order(given: tuple[str, ...], names: tuple[str, ...], name: str) -> list[int]:
    """Return where each of the parameters, `names`, stands among the `given` columns.

    Columns are matched by name if all the names are there, and else by position. Other names than
    those of training are an error, or with a single parameter a warning about the argument `name`.
    """
    if given != names and all(given.count(wanted) == 1 for wanted in names):
        return [given.index(wanted) for wanted in names]
    unnamed = names == default_names(len(names))
    if len(given) == len(names) and not (unnamed or same_names(given, names)):
        text = f"{name} has the columns {list(given)}, but the parameters are {list(names)}"
        if len(names) > 1:
            raise ValueError(f"{text}. Give its columns those names, or pass a plain array.")
        warn(f"{text}, so it is taken for that one. Rename it, or pass a plain array.")
    return list(range(len(given)))
