"""Statistics that test the shape of the observables, as in Neyman's smooth test (1937)."""

import numpy as np

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index
from .density.series import legendre_products
from .density.template import fit_transform
from .density.transform import Transform
from .observables import Encoding
from .samples import Sample

MOST_STATISTICS = 60  # the means, spreads, skews and correlations of six observables
_MOST_COLUMNS = 30  # more would leave no statistics for anything but their means


class Pivots(Record, stored_as="Pivots"):
    """Maps of each observable to about a standard normal: the signal's, and the background's."""

    encoding: Encoding
    transforms: tuple[Transform, ...]

    @classmethod
    def fit(cls, samples: list[Sample]) -> "Pivots":
        X, weights = (np.concatenate([vars(s)[name] for s in samples]) for name in ("X", "weights"))
        encoding, signal = Encoding.of(X, weights), samples[0]
        table, count = encoding(X)[:, :_MOST_COLUMNS], len(signal.X)
        parts = [(table[:count], signal.u, weights[:count])]
        if count < len(X):
            order = count + np.random.default_rng(0).permutation(len(X) - count)
            parts.append((table[order], table[order, :0], weights[order]))
        spacings = encoding.spacings[:_MOST_COLUMNS]
        transforms = tuple(fit_transform(*part, spacings, 0)[0] for part in parts)
        return cls(encoding, transforms)

    def __call__(
        self, X: Array, u: Array, count: int = MOST_STATISTICS, point: Array | None = None
    ) -> Array:
        """Return about `count` statistics of events (n, d), taken at u (1 or n, k).

        However few are asked for, they hold the mean of every column. The background's map does not
        follow u, so a peak that moves across it changes its statistics faster than a regression can
        follow. Given a `point` (1 or n, k), that map sees signal events as they would be there.
        """
        table = self.encoding(X)[:, :_MOST_COLUMNS]
        tables, found = [table, table], []
        if point is not None and len(self.transforms) > 1:
            tables[1] = self.transforms[0].transported(table, u, point)
        for transform, seen, at in zip(self.transforms, tables, (u, u[:1, :0]), strict=False):
            z = transform.residuals(transform.warped(seen)[0], at[None])[0][:, 0]
            found.append(legendre_products(z, max(count // len(self.transforms), len(z))))
        return np.vstack(found)

    def rows_of(self, count: int, total: int) -> Index:
        """Return where the statistics for a `count` stand among the `total` of the most."""
        maps, columns = len(self.transforms), len(self.transforms[0].warps)
        each = total // maps
        return np.flatnonzero(np.arange(total) % each < max(count // maps, columns))

    def transported(self, X: Array, u: Array, point: Array) -> Array:
        """Return signal events at u (n, k) as they would be at one point.

        Gaps and atoms stay, and discrete values move by whole spacings.
        """
        columns = self.encoding.columns[:_MOST_COLUMNS]
        table = self.encoding(X)[:, :_MOST_COLUMNS]
        spacings = self.encoding.spacings[: len(columns)]
        moves = (self.transforms[0].transported(table, u, point[None]) - table)[:, : len(columns)]
        tied, moved = spacings > 0, X.copy()
        moves[:, tied] = np.round(moves[:, tied] / spacings[tied]) * spacings[tied]
        moved[:, columns] += np.nan_to_num(moves)
        return moved
