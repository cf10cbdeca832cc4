"""Refuse kernels that would not fit in memory, before any are placed."""

from dataclasses import replace

import numpy as np

from ..._densities.kernels.fitted.pools import n_mixtures_for
from ..._shared.inputs.events import Events
from ..._shared.inputs.limits import MOST_FITTED, MOST_VALUES, check_size
from ..._shared.statistics import extremes, standardize
from ..options import Options

_SHAPE_COPIES, _POOL_COPIES = 4, 16  # arrays of d x d values that a fit holds for each kernel
_RANK_ROWS = 500  # more than the dimensions that any limit allows for this many events
_RANK_TOLERANCE = 1e-3  # of a singular value of z-scores; the frame keeps far weaker directions


def shapes_fit(n_events: int, ndim: int) -> bool:
    """Return whether each event can have a shape of its own."""
    return _SHAPE_COPIES * n_events * ndim**2 <= MOST_VALUES


def check_shapes(n_events: int, ndim: int) -> None:
    """Refuse too many local kernels, or global ones of events with missing values."""
    check_size(
        _SHAPE_COPIES * n_events * ndim**2,
        f"The shapes of {n_events:,} local kernels, or of global ones with missing values,",
        "Pass covariance='fitted', or compress the observables with summary='mlp'",
    )


def check_dimensions(ndim: int) -> None:
    """Refuse too many dimensions for fitted kernels, which missing values need too."""
    if ndim > MOST_FITTED:
        raise ValueError(
            f"Fitted kernels and missing values take up to {MOST_FITTED} observables and "
            f"parameters, and there are {ndim}. Leave some observables out."
        )


def check_pool(n_kernels: int, ndim: int) -> None:
    """Refuse too many fitted kernels."""
    check_size(_POOL_COPIES * n_kernels * ndim**2, "The fitted kernels", "Lower n_kernels")


def check_fit_size(events: Events, options: Options) -> None:
    """Refuse a fit that is past a limit."""
    k, chosen = events.y.shape[1], options.columns
    if options.summarised:  # a summary has two columns for each parameter, and no gaps
        complete = ~np.isnan(events.X).any(1)
        ndim = 3 * k + (0 if chosen is None else len(chosen))
        _check_kernels(int(complete.sum()), ndim, False, options)
        return
    if chosen is not None:
        events = replace(events, X=events.X[:, chosen])
    gaps = _has_gaps(events)
    try:
        _check_kernels(len(events), events.X.shape[1] + k, gaps, options)
    except ValueError:  # but columns that repeat others cost nothing
        _check_kernels(len(events), _least_rank(events) + k, gaps, options)


def check_search_size(events: Events) -> None:
    """Refuse a search for which every kind of kernel is past a limit."""
    k = events.y.shape[1]
    if events.X.shape[1] + k > MOST_FITTED and _has_gaps(events):
        check_dimensions(_least_rank(events) + k)


def _check_kernels(n_events: int, ndim: int, gaps: bool, options: Options) -> None:
    if gaps or options.n_kernels is not None:
        check_dimensions(ndim)
    if options.n_kernels:
        size = min(options.n_kernels, n_events)
        check_pool(n_mixtures_for(size) * size, ndim)
    elif options.local or (gaps and options.n_kernels is None):
        check_shapes(n_events, ndim)


def _has_gaps(events: Events) -> bool:
    """Return whether a column that varies has missing values."""
    missing = np.isnan(events.X)
    if not missing.any():
        return False
    low, high = extremes(events.X[:, missing.any(0)])
    return bool((high > low).any())


def _least_rank(events: Events) -> int:
    """Return how many observables a few of the events show to be independent."""
    rows = np.unique(np.linspace(0, len(events) - 1, _RANK_ROWS).astype(np.intp))
    z = np.nan_to_num(standardize(events.X[rows], np.full(len(rows), 1 / len(rows))))
    return int(np.linalg.matrix_rank(z, _RANK_TOLERANCE))
