"""The public face of a batch of distributions: shapes, checks and documentation."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._shared.inputs.arguments import check_choice, check_count, check_number, check_probabilities
from ..._shared.inputs.parameters import LINEAR, Parameters, Scales, check_grid, check_parameters
from ..._shared.runtime.parallel import Runner
from ..._shared.runtime.quoting import quote
from ..._shared.runtime.reports import Block, Report
from ..._shared.runtime.seeds import draw_seed
from ..._shared.runtime.storage import Stored
from ..._shared.typing import Array, Seed
from .batch import TILE_EFFORT, Batch
from .circles import MEAN, OPPOSITE, QUANTILES, STD
from .source import Source

_ROWS_SHOWN = 3
_CURVE_EFFORT = 5 * TILE_EFFORT  # a rough cost of tracing a density, which only sizes the tasks
_CORRELATION_DRAWS = 4096  # for those of a periodic parameter, which are then good to 0.02
_SMALLEST_MEAN = 1e-138  # above it, a variance that underflows is below the mean's own rounding


class Posterior(Stored, Report):
    """A batch of n distributions of k parameters, with the vocabulary of `scipy.stats`.

    Get one from ``predict_posterior`` or from a `Measurement`; the constructor is private.
    Nothing is computed until a method asks for it. ``len``, indexing and slicing work, and give
    a `Posterior` again. "Like y" means shape ``(n,)`` if the model was fitted on a 1-D ``y``,
    and ``(n, k)`` otherwise.

    A periodic parameter has a circular `mean`, `std`, `median` and `interval`. Its `cdf` and `ppf`
    count from the lower bound, and values outside its bounds are wrapped.

    See Also
    --------
    AlphaPDERegressor.predict_posterior : Gives the posterior of each observed event.
    ConfidenceBelt : Frequentist regions, which need no prior.

    References
    ----------
    Hyndman (1996), "Computing and graphing highest density regions", The American Statistician 50,
    for `hpd` and `credibility`. Mardia and Jupp (2000), "Directional Statistics", for the moments
    of a periodic parameter.

    Examples
    --------
    >>> from alphapde_sklearn import AlphaPDERegressor, datasets
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> model = AlphaPDERegressor().fit(X[:5000], mass[:5000])
    >>> posterior = model.predict_posterior(X[5000:5002])
    >>> posterior.interval(0.68).round(1)
    array([[159.3, 192.1],
           [151.9, 191.3]])
    """

    _added: ClassVar = {"_units": (), "_scales": LINEAR}

    def __init__(
        self,
        source: Source,
        queries: Array,
        flat: bool,
        names: tuple[str, ...],
        runner: Runner,
        units: tuple[str, ...] = (),
        scales: Scales = LINEAR,
    ) -> None:
        self._source, self._queries, self._flat = source, queries, flat
        self._names, self._runner, self._units, self._scales = names, runner, units, scales

    def __len__(self) -> int:
        return len(self._queries)

    def __getitem__(self, rows: Any) -> "Posterior":
        if isinstance(rows, tuple):
            raise IndexError("A Posterior has one axis, its rows. Use marginal(j) for a parameter.")
        queries = self._queries[rows].reshape(-1, self._queries.shape[1])
        about = self._names, self._runner, self._units, self._scales
        return Posterior(self._source, queries, self._flat, *about)

    def _blocks(self) -> Iterator[Block]:
        yield f"Posterior of {', '.join(self._names)} for {len(self)} event(s)"
        about = self._names, Runner(), self._units, self._scales
        head = Posterior(self._source, self._queries[:_ROWS_SHOWN], False, *about)
        table = [["mean +/- std", *self._names]]
        for i, row in enumerate(zip(head.mean(), head.std(), strict=True)):
            table.append([f"[{i}]", *map(quote, *row)])
        yield table
        if len(self) > _ROWS_SHOWN:
            yield f"and {len(self) - _ROWS_SHOWN} more"

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the columns of ``y``, or ``alpha``, ``alpha0``, ... if it had none."""
        return self._names

    def logpdf(self, y: ArrayLike) -> Array:
        """Return the log density of row i at ``y[i]``, shape (n,).

        Parameters
        ----------
        y : array-like, like y
            One value of the parameters for each row, or one for all.
        """
        return self._batch.ask(self._source.logpdf, (), effort=1, per_row=(self._truth(y),))

    def pdf(self, y: ArrayLike) -> Array:
        """Return the density of row i at ``y[i]``, shape (n,)."""
        return np.exp(self.logpdf(y))

    def logpdf_grid(self, grid: ArrayLike) -> Array:
        """Return the log density of every row at every point, shape (n, G).

        Parameters
        ----------
        grid : array-like of shape (G,) or (G, k)
        """
        points = self._scales.wrap(check_grid(grid, parameters_of(self), len(self)))
        return self._batch.ask_on_grid(self._source.logpdf_grid, points)

    def pdf_grid(self, grid: ArrayLike, atol: float = 0.0) -> Array:
        """Return the density of every row at every point, shape (n, G).

        Parameters
        ----------
        grid : array-like of shape (G,) or (G, k)
        atol : float, default=0.0
            An error that is allowed besides ``rtol``, as a share of each row's peak. Far tails
            may then be zero, and fitted or local kernels of one parameter answer much faster.
        """
        atol = check_number(atol, "atol", 0, 1, closed=True)
        points = self._scales.wrap(check_grid(grid, parameters_of(self), len(self)))
        return self._batch.ask_on_grid(self._source.pdf_grid, points, atol)

    def mean(self) -> Array:
        """Return the means, like y."""
        return self._summary(self._linear_mean, MEAN)

    def cov(self) -> Array:
        """Return the covariance matrices, shape (n, k, k).

        A periodic parameter enters with its circular `std`, and is correlated with the others
        as the sine of its distance from the mean is.
        """
        k, circles = len(self._names), self._scales.circles
        result = self._linear_cov() if len(circles) < k else np.empty((len(self), k, k))
        for rows, _ in self._batch.parts(_CORRELATION_DRAWS * k) if circles else ():
            some = self[rows]
            offsets = some.sample(_CORRELATION_DRAWS, random_state=0) - some.mean()
            offsets = offsets.reshape(_CORRELATION_DRAWS, -1, k)
            radians = 2 * np.pi * offsets[..., circles] / self._scales.period[circles]
            offsets[..., circles] = np.sin(radians)
            offsets *= some.std().reshape(-1, k) / np.linalg.norm(offsets, axis=0)
            found = np.einsum("sni,snj->nij", offsets, offsets)
            result[rows, circles], result[rows, :, circles] = found[:, circles], found[..., circles]
        return result

    def std(self) -> Array:
        """Return the standard deviations, like y."""
        return self._summary(self._linear_std, STD)

    def median(self) -> Array:
        """Return the marginal medians, like y."""
        return self._summary(lambda: self.ppf(0.5), QUANTILES, 0.5)

    def mode(self) -> Array:
        """Return the highest point of each joint density, like y."""
        return self._like_y(self._batch.ask(self._source.mode, (len(self._names),)))

    def cdf(self, y: ArrayLike) -> Array:
        """Return the marginal probability at or below ``y[i]`` for row i, like y."""
        points = self._truth(y, infinite=True)
        return self._like_y(self._batch.ask(self._source.cdf, points.shape[1:], per_row=(points,)))

    def ppf(self, q: ArrayLike) -> Array:
        """Return marginal quantiles: like y for a scalar ``q``, else with one more last axis.

        Parameters
        ----------
        q : float or array-like of shape (Q,)
            Probabilities from 0 to 1, in any order.
        """
        levels = check_probabilities(q, "q")
        flat, k = levels.ravel(), len(self._names)
        low, high = self._source.support
        asked, effort = np.where((flat > 0) & (flat < 1), flat, 0.5), TILE_EFFORT + 3 * len(flat)
        result = self._batch.ask(self._source.ppf, (k, len(flat)), effort, shared=(asked,))
        result[..., flat == 0], result[..., flat == 1] = low[:, None], high[:, None]
        return self._like_y(result if levels.ndim else result[..., 0])

    def interval(self, level: float) -> Array:
        """Return central marginal intervals that hold ``level``, shape (n, 2) or (n, k, 2).

        On a circle the tails end opposite the mean, and an interval that crosses the seam has
        ``low > high``.
        """
        level = check_number(level, "level", 0, 1)
        levels = (1 - level) / 2, (1 + level) / 2
        return self._summary(lambda: self.ppf(levels), [QUANTILES, QUANTILES + 1], *levels)

    def hpd(self, level: float) -> list[Array]:
        """Return the smallest regions that hold ``level``, for one parameter.

        Returns
        -------
        list of n arrays of shape (pieces, 2)
            A posterior with two peaks can give two pieces, and so does one across a seam.
        """
        level = check_number(level, "level", 0, 1)
        if len(self._names) > 1:
            raise ValueError(
                f"hpd needs one parameter, and this posterior has {len(self._names)}. Use "
                "marginal(j).hpd(level), or credibility(y) for joint regions."
            )
        if 1 - level < self._source.smallest_tail:
            raise ValueError(
                f"The level leaves out {1 - level:.1g}, but this posterior resolves no probability "
                f"below {self._source.smallest_tail:.1g}. Pass a lower level."
            )
        regions = self._batch.ask(
            self._source.hpd, (), _CURVE_EFFORT, shared=(level,), dtype=object
        )
        return list(regions)

    def credibility(self, y: ArrayLike) -> Array:
        """Return the level of the smallest joint highest-density region that holds ``y[i]``.

        The shape is (n,). With several parameters the result is good to about 0.01.
        """
        return self._batch.ask(
            self._source.credibility, (), 10 * TILE_EFFORT, per_row=(self._truth(y),)
        )

    def marginal(self, j: int | str) -> "Posterior":
        """Return the `Posterior` of one parameter, by number or name; its results are (n,)."""
        k = len(self._names)
        if isinstance(j, str):
            j = self._names.index(check_choice(j, "j", self._names))
        if check_count(j, "j", -k) >= k:
            raise ValueError(f"j is {j}, but there are {k} parameters. Pass 0 to {k - 1}.")
        source = self._source.marginal(j % k) if k > 1 else self._source
        units = (self._units[j],) if self._units else ()
        about = (self._names[j],), self._runner, units, self._scales.marginal(j % k)
        return Posterior(source, self._queries, True, *about)

    def sample(self, n_samples: int, random_state: Seed = None) -> Array:
        """Return independent draws, shape (n_samples, n) or (n_samples, n, k)."""
        shape = check_count(n_samples, "n_samples", 1), len(self._names)
        seeds = draw_seed(random_state) * 2**32 + np.arange(len(self))
        draws = self._batch.empty(self._source.sample, shape)
        for part in Batch.pieces(*shape):
            part_seeds, size = seeds + part.start * len(self), part.stop - part.start
            self._batch.run(
                self._source.sample, (part_seeds,), (size,), TILE_EFFORT, draws[:, part]
            )
        draws = np.swapaxes(draws, 0, 1)
        return draws[..., 0] if self._flat else draws

    def _summary(
        self, linear: Callable[[], Array], entries: int | list[int], *levels: float
    ) -> Array:
        """Return `linear()`, like y, but entries of `circular_summary` for periodic parameters."""
        k, circles = len(self._names), self._scales.circles
        shape = (len(self), k, *np.shape(entries))
        values = linear() if len(circles) < k else self._like_y(np.empty(shape))
        for j in circles:
            batch, shared = self.marginal(j)._batch, (self._scales.marginal(j), np.array(levels))
            question, width = batch.source.circular_summary, QUANTILES + len(levels)
            found = batch.ask(question, (width,), _CURVE_EFFORT, shared=shared)
            (values if self._flat else values[:, j])[...] = found[:, entries]
        return values

    def _linear_mean(self) -> Array:
        return self._like_y(self._batch.ask(self._source.mean, (len(self._names),)))

    def _linear_std(self) -> Array:
        k = len(self._names)
        result = np.empty((len(self), k))
        for rows, _ in self._batch.parts(k**2):
            result[rows] = np.sqrt(np.einsum("nii->ni", self[rows]._linear_cov()))
        return self._like_y(result)

    def _linear_cov(self) -> Array:
        k = len(self._names)
        result = self._batch.ask(self._source.cov, (k, k))
        # A variance of zero is right where all the probability lies on a bound.
        vanishing = np.einsum("nii->ni", result) < np.finfo(float).tiny
        if vanishing.any():
            sizes = np.abs(self._linear_mean()).reshape(-1, k)[vanishing]
            if ((sizes > 0) & (sizes < _SMALLEST_MEAN)).any():
                raise ValueError(
                    "A posterior's variance underflows, because its parameter is as small as "
                    f"{sizes[sizes > 0].min():.0e}. Multiply y by a large factor, or fit its log."
                )
        return result

    def _like_y(self, values: Array) -> Array:
        return values[:, 0] if self._flat else values

    def _truth(self, y: ArrayLike, infinite: bool = False) -> Array:
        return self._scales.wrap(check_parameters(y, parameters_of(self), len(self), infinite))

    @property
    def _batch(self) -> Batch:
        return Batch(self._source, self._queries, self._runner)


def parameters_of(posterior: Posterior) -> Parameters:
    """Return the names and the units of a posterior's parameters."""
    return Parameters(posterior._names, posterior._units)


def scales_of(posterior: Posterior) -> Scales:
    """Return the scales of a posterior's parameters."""
    return posterior._scales


def cdf_jump_of(posterior: Posterior, y: ArrayLike) -> tuple[Array, Array]:
    """Return the marginal CDF just below y and at y, like y. They differ only on an atom."""
    at, truth = posterior.cdf(y), truth_of(posterior, y)
    low, high = posterior._source.support
    has_low_atom, has_high_atom = posterior._source.atoms
    before = np.where((truth == low) & has_low_atom, 0.0, at)
    on_high_atom = (truth == high) & has_high_atom
    if on_high_atom.any():
        inside = posterior.cdf(np.where(on_high_atom, np.nextafter(truth, -np.inf), truth))
        before = np.where(on_high_atom, inside, before)
    return before, at


def log_score_of(posterior: Posterior, y: ArrayLike) -> Array:
    """Return `logpdf`, or the log probability where a single parameter lies on an atom, (n,)."""
    scores = posterior.logpdf(y)
    if len(posterior._names) > 1 or not posterior._source.atoms.any():
        return scores
    before, at = cdf_jump_of(posterior, y)
    masses = np.ravel(at - before)
    # Where the probability underflows, the density at the bound is the better guess of it.
    return np.log(masses, where=masses > 0, out=scores)


def central_level_of(posterior: Posterior, y: ArrayLike) -> Array:
    """Return the level of the smallest central interval that holds the truth, like y."""
    # An atom on a bound spans a range of levels, of which the one nearest the median counts.
    below = np.clip(0.5, *cdf_jump_of(posterior, y))
    below -= posterior._summary(lambda: np.zeros(below.shape), OPPOSITE)
    return np.abs(2 * (below % 1) - 1)


def truth_of(posterior: Posterior, y: ArrayLike) -> Array:
    """Return checked parameters for each row, like y."""
    return posterior._like_y(posterior._truth(y))


def crps_of(posterior: Posterior, y: ArrayLike) -> Array:
    """Return each marginal's continuous ranked probability score, like y."""
    scores = []
    for j, truth in enumerate(posterior._truth(y).T):
        batch, scale = posterior.marginal(j)._batch, posterior._scales.marginal(j)
        scores.append(batch.ask(batch.source.crps, (), per_row=(truth[:, None],), shared=(scale,)))
    return posterior._like_y(np.column_stack(scores))


def batch_of(posterior: Posterior) -> Batch:
    """Return the queries of a posterior, for questions that it does not offer."""
    return posterior._batch
