"""The public face of a batch of distributions: shapes, checks and documentation."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_numbers, check_count, check_grid, check_number, check_size
from .._parallel import Runner
from .._quoting import quote
from .._seeds import draw_seed
from .._storage import Stored
from .._typing import Array, Seed
from .batch import ask_in_tasks, ask_on_grid
from .source import Source

# Spelling a distribution out costs about this many evaluations of its density.
_TILE_EFFORT = 10.0
_ROWS_SHOWN = 3


class Posterior(Stored):
    """A batch of n distributions of k parameters, with the vocabulary of `scipy.stats`.

    Get one from ``predict_posterior`` or from a `Measurement`; the constructor is private.
    Nothing is computed until a method asks for it. ``len``, indexing and slicing work, and give
    a `Posterior` again. "Like y" means shape ``(n,)`` if the model was fitted on a 1-D ``y``,
    and ``(n, k)`` otherwise.

    Examples
    --------
    >>> from alphapde_sklearn import AlphaPDERegressor, datasets
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> model = AlphaPDERegressor().fit(X[:5000], mass[:5000])
    >>> posterior = model.predict_posterior(X[5000:5010])
    >>> posterior.interval(0.68).shape
    (10, 2)
    """

    def __init__(
        self, source: Source, queries: Array, flat: bool, names: tuple[str, ...], runner: Runner
    ) -> None:
        self._source, self._queries, self._flat = source, queries, flat
        self._names, self._runner = names, runner

    def __len__(self) -> int:
        return len(self._queries)

    def __getitem__(self, rows: Any) -> "Posterior":
        if isinstance(rows, tuple):
            raise IndexError("A Posterior has one axis, its rows. Use marginal(j) for a parameter.")
        queries = self._queries[rows].reshape(-1, self._queries.shape[1])
        return Posterior(self._source, queries, self._flat, self._names, self._runner)

    def __repr__(self) -> str:
        lines = [f"Posterior of {', '.join(self._names)} for {len(self)} event(s)"]
        head = Posterior(self._source, self._queries[:_ROWS_SHOWN], False, self._names, Runner())
        for i, row in enumerate(zip(head.mean(), head.std(), strict=True)):
            lines.append(f"  [{i}] " + ", ".join(map(quote, *row)) + "  (mean +/- std)")
        return "\n".join(lines + ["  ..."] * (len(self) > _ROWS_SHOWN))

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
        return self._at_rows("logpdf", y)

    def pdf(self, y: ArrayLike) -> Array:
        """Return the density of row i at ``y[i]``, shape (n,)."""
        return np.exp(self.logpdf(y))

    def logpdf_grid(self, grid: ArrayLike) -> Array:
        """Return the log density of every row at every point, shape (n, G).

        Parameters
        ----------
        grid : array-like of shape (G,) or (G, k)
        """
        return self._on_grid("logpdf_grid", check_grid(grid, len(self._names), len(self)))

    def pdf_grid(self, grid: ArrayLike) -> Array:
        """Return the density of every row at every point of ``grid``, shape (n, G)."""
        table = self.logpdf_grid(grid)
        return np.exp(table, out=table)

    def mean(self) -> Array:
        """Return the means, like y."""
        return self._like_y(self._ask("mean", (len(self._names),)))

    def cov(self) -> Array:
        """Return the covariance matrices, shape (n, k, k)."""
        return self._ask("cov", (len(self._names),) * 2)

    def std(self) -> Array:
        """Return the standard deviations, like y."""
        return self._like_y(np.sqrt(np.einsum("nii->ni", self.cov())))

    def median(self) -> Array:
        """Return the marginal medians, like y."""
        return self.ppf(0.5)

    def mode(self) -> Array:
        """Return the highest point of each joint density, like y."""
        return self._like_y(self._ask("mode", (len(self._names),)))

    def cdf(self, y: ArrayLike) -> Array:
        """Return the marginal probability below ``y[i]`` for row i, like y."""
        points = self._one_a_row(y, infinite=True)
        return self._like_y(self._ask("cdf", (len(self._names),), points))

    def ppf(self, q: ArrayLike) -> Array:
        """Return marginal quantiles: like y for a scalar ``q``, else with one more last axis.

        Parameters
        ----------
        q : float or array-like of shape (Q,)
            Probabilities from 0 to 1, in any order.
        """
        levels = as_numbers(q, "q")
        if levels.ndim > 1 or ((levels < 0) | (levels > 1)).any():
            raise ValueError(f"q is {q!r}. Pass one probability from 0 to 1, or a list of them.")
        flat, k = levels.ravel(), len(self._names)
        check_size(len(self) * k * len(flat), "The quantiles", "Use fewer rows at a time")
        low, high = self._source.support
        result = np.tile(np.where(flat == 0, low[:, None], high[:, None]), (len(self), 1, 1))
        inner = (flat > 0) & (flat < 1)
        if count := int(inner.sum()):
            effort = _TILE_EFFORT + 3 * count
            result[..., inner] = self._ask("ppf", (k, count), effort=effort, levels=flat[inner])
        return self._like_y(result if levels.ndim else result[..., 0])

    def interval(self, level: float) -> Array:
        """Return central marginal intervals that hold ``level``, shape (n, 2) or (n, k, 2)."""
        level = check_number(level, "level", 0, 1)
        return self.ppf([(1 - level) / 2, (1 + level) / 2])

    def hpd(self, level: float) -> list[Array]:
        """Return the smallest regions that hold ``level``, for one parameter.

        Returns
        -------
        list of n arrays of shape (pieces, 2)
            A posterior with two peaks can give two pieces.
        """
        level = check_number(level, "level", 0, 1)
        if len(self._names) > 1:
            raise ValueError(
                f"hpd needs one parameter, and this posterior has {len(self._names)}. Use "
                "marginal(j).hpd(level), or credibility(y) for joint regions."
            )
        return list(self._ask("hpd", (), effort=5 * _TILE_EFFORT, level=level))

    def credibility(self, y: ArrayLike) -> Array:
        """Return the level of the smallest joint highest-density region that holds ``y[i]``.

        The shape is (n,). With several parameters the result is good to about 0.01.
        """
        return self._ask("credibility", (), self._one_a_row(y), effort=10 * _TILE_EFFORT)

    def marginal(self, j: int) -> "Posterior":
        """Return the `Posterior` of parameter ``j`` alone; its results have shape (n,)."""
        k = len(self._names)
        if check_count(j, "j", -k) >= k:
            raise ValueError(f"j is {j}, but there are {k} parameters. Pass 0 to {k - 1}.")
        source = self._source.marginal(j % k) if k > 1 else self._source
        return Posterior(source, self._queries, True, (self._names[j],), self._runner)

    def sample(self, n_samples: int, random_state: Seed = None) -> Array:
        """Return independent draws, shape (n_samples, n) or (n_samples, n, k)."""
        shape = check_count(n_samples, "n_samples", 1), len(self._names)
        seeds = draw_seed(random_state) * 2**32 + np.arange(len(self))
        draws = np.swapaxes(self._ask("sample", shape, seeds, size=shape[0]), 0, 1)
        return draws[..., 0] if self._flat else draws

    def _ask(
        self,
        name: str,
        shape: tuple[int, ...],
        *per_row: np.ndarray,
        effort: float = _TILE_EFFORT,
        **options: Any,
    ) -> Array:
        """Return the source's answer for all rows, each of the given shape."""
        width = int(np.prod(shape, dtype=float))
        check_size(len(self) * width, f"The result of {name}", "Use fewer rows or values at a time")
        if not len(self):
            return np.empty((0, *shape))
        return ask_in_tasks(
            self._source,
            name,
            self._runner,
            self._queries,
            *per_row,
            effort=effort,
            width=width,
            **options,
        )

    def _at_rows(self, name: str, y: ArrayLike) -> Array:
        return self._ask(name, (), self._one_a_row(y), effort=1.0)

    def _on_grid(self, name: str, grid: Array) -> Array:
        if not len(self):
            return np.empty((0, len(grid)))
        return ask_on_grid(self._source, name, self._runner, self._queries, grid)

    def _like_y(self, values: Array) -> Array:
        return values[:, 0] if self._flat else values

    def _one_a_row(self, y: ArrayLike, infinite: bool = False) -> Array:
        values, n, k = as_numbers(y, "y", infinite=infinite), len(self), len(self._names)
        points = values.reshape(-1, 1) if k == 1 and values.ndim < 2 else values
        if points.shape not in ((n, k), (1, k), (k,)):
            raise ValueError(
                f"y has shape {values.shape}, but there are {n} rows and {k} parameter(s). Pass "
                "one value for each row, or use logpdf_grid for every row at every point."
            )
        return np.broadcast_to(points, (n, k))
