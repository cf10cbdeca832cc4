"""What the densities see of an event: its observables, or summary statistics of them."""

import numpy as np
from sklearn.linear_model import LinearRegression

from ..._regressor.features.features import Features
from ..._regressor.features.summary import Summary
from ..._shared.runtime.storage import Record
from ..._shared.statistics import spacings, standardize, unsigned
from ..._shared.typing import Array, Index
from .density.training import FEWEST_VALUES
from .method import Method
from .moments.cross_fitting import cross_fit, fit_summary
from .samples import Sample

# An atom is a value that this share of the events take, and so many times more than is usual.
_ATOM_SHARE, _ATOM_RATIO = 0.02, 30
_STRONG = 0.5  # the R^2 of a regression from which one event tells much of a parameter
_MOST_CLASSES = 3  # backgrounds that a classifier tells apart; the rest count as one


class Encoding(Record, stored_as="Encoding"):
    """The informative columns with their atoms made missing, then a flag for each gap and atom.

    A density then needs no spike, and the flags keep what a gap or an atom says.
    """

    columns: Index
    atoms: tuple[tuple[int, float], ...]  # the column, and the value; NaN for its gaps
    spacings: Array  # of the values in each output column; zero if those are continuous

    @classmethod
    def of(cls, X: Array, weights: Array) -> "Encoding":
        columns = Features.fit_scaling(X, unsigned(weights) / weights.sum(), False).columns
        if np.isnan(X[:, columns]).all():
            raise ValueError("Every value of X is missing. Pass the simulated observables.")
        atoms = []
        for j, column in enumerate(X[:, columns].T):
            values, counts = np.unique(column, return_counts=True)  # NaN is one value
            frequent = counts > max(_ATOM_SHARE * len(X), _ATOM_RATIO * np.median(counts))
            atoms += [(j, float(value)) for value in values[frequent | np.isnan(values)]]
        table = cls(columns, tuple(atoms), np.zeros(0))(X)
        return cls(columns, tuple(atoms), spacings(table))

    def __call__(self, X: Array) -> Array:
        X = X[:, self.columns]
        flags = [np.isnan(X[:, j]) if np.isnan(v) else X[:, j] == v for j, v in self.atoms]
        for (j, _), flag in zip(self.atoms, flags, strict=True):
            X[flag, j] = np.nan
        return np.column_stack([X, *flags])


class Compression(Record, stored_as="Compression"):
    """Cross-fitted regressions of the parameters and of the kind of event on the observables."""

    fillers: Array  # stand in the gaps, which the flags tell from real values
    features: Features
    summaries: tuple[Summary, ...]
    blurred: Index  # the outputs that only add to others, and whose fine structure is noise

    @classmethod
    def fit(cls, encoding: Encoding, samples: list[Sample], method: Method) -> "Compression":
        """Return the compression of the signal, which comes first, and any backgrounds."""
        tables = [encoding(sample.X) for sample in samples]
        weights = [unsigned(sample.weights) for sample in samples]
        pooled = np.vstack(tables)
        fillers = np.ma.median(np.ma.masked_invalid(pooled), axis=0).filled(0)
        pooled = np.where(np.isnan(pooled), fillers, pooled)
        features = Features.fit_scaling(pooled, np.concatenate(weights) / len(weights), method.rank)
        x, signal, options = features.scaled(pooled), samples[0], (method.seed, method.runner)
        summaries, n_blurred = [], 0
        if signal.u.shape[1]:
            summary, n_blurred = _summary(x[: len(signal.X)], signal, method)
            summaries.append(summary)
        if count := len(samples) - 1:
            kinds = np.repeat(np.arange(count + 1), [len(table) for table in tables])
            labels = np.minimum(kinds, _MOST_CLASSES)[:, None] == np.unique(kinds[kinds > 0])
            balanced = np.concatenate([count * weights[0], *weights[1:]]) / (2 * count)
            folds = np.concatenate([sample.folds for sample in samples])
            targets = labels[:, :_MOST_CLASSES].astype(float)
            summaries.append(cross_fit(None, x, targets, balanced, *options, folds=folds)[0])
        return cls(fillers, features, tuple(summaries), np.arange(n_blurred) + signal.u.shape[1])

    def __call__(self, table: Array, fold: int) -> Array:
        """Return the statistics of encoded events, by the regressions that did not see a fold."""
        x = self.features.scaled(np.where(np.isnan(table), self.fillers, table))
        of_fold = (Summary(each.models[fold : fold + 1], each.outputs) for each in self.summaries)
        return np.hstack([summary.transform(x) for summary in of_fold])


def _summary(x: Array, signal: Sample, method: Method) -> tuple[Summary, int]:
    """Return a regression of u on x, and how many outputs it has beyond one for each parameter."""
    u, weights = signal.u, unsigned(signal.weights)

    def fitted(regressor: object) -> tuple[Summary, Array]:
        options = weights, method.seed, method.runner
        summary, values = fit_summary(regressor, x, u, *options, folds=signal.folds)
        return summary, (weights @ (standardize(values, weights) * standardize(u, weights))) ** 2

    if method.regressor is not None:
        return fitted(method.regressor)[0], 0
    if min(len(np.unique(column)) for column in u.T) < FEWEST_VALUES:
        # Between a few values that events tell apart, a network would be a staircase.
        line, explained = fitted(LinearRegression())
        if explained.min() > _STRONG:
            return line, 0
    network, explained = fitted(None)
    if u.shape[1] > 1 or explained[0] > _STRONG:
        return network, 0
    # Where an event says little, its posterior mean is the best statistic only in the middle of
    # the range. The second moment, which the network has learnt too, adds the rest.
    return Summary(network.models, np.r_[network.outputs, 1 - network.outputs]), 1
