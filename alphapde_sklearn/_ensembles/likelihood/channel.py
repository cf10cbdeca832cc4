"""One analysis with its observed events, or with the Asimov data that it expects."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index
from .calibration import Calibrated
from .counting.runs import Run
from .density_term import DensityTerm
from .events import Ensemble
from .missing.patterns import Patterns, as_simulated
from .model import ChannelModel, distance_to_seams

_ASIMOV_EVENTS = 400  # of each sample; they give only what is not quadratic in the likelihood


class Observation(Record, stored_as="Observation"):
    """The events are those that the analysis does not leave out."""

    model: ChannelModel
    events: Ensemble
    patterns: Patterns
    n_events: int
    outliers: Index
    charts: tuple["Observation", ...] = ()  # the same events, with the model's seams elsewhere

    @classmethod
    def of(
        cls, model: ChannelModel, X: Array, weights: Array, like: "Observation | None" = None
    ) -> "Observation":
        """Return the channel of events. If they come from a pool, they are `like` its channel."""
        rows = np.flatnonzero(weights)
        outliers = rows[model.outliers(X[rows])]
        if like.drops_outliers if like else model.archive is not None:
            rows = np.setdiff1d(rows, outliers)
        if len(X) and not weights[rows].sum() > 0:
            raise ValueError(
                f"Every event is over {model.territories[0].reach:.0f} standard deviations from "
                "all simulated ones. Check the units and the order of the columns."
            )
        patterns = like.patterns if like else Patterns.calibrate(model, X[rows])
        charts = [cls.of(chart, X, weights) for chart in model.charts]
        charts += [cls.of(chart.model, X, weights, chart) for chart in like.charts] if like else []
        bare = replace(model, calibrated=None, archive=None, charts=())  # the patterns have those
        return cls(
            bare, Ensemble(X[rows], weights[rows]), patterns, len(X), outliers, tuple(charts)
        )

    @classmethod
    def expected(cls, model: ChannelModel, theta: Array, n_events: float | None) -> "Observation":
        """Return the channel of Asimov data at its own parameters. Yields need no `n_events`."""
        k, calibrated = len(model.names), as_simulated(model)
        charts = tuple(cls.expected(chart, theta, n_events) for chart in model.charts)
        theta = np.r_[model.scales.turned(model.turn).wrap(theta[:k]), theta[k:]]
        n_events = float(model.yields_at(theta[None]).sum()) if n_events is None else n_events
        events = Ensemble(np.zeros((0, 0)), np.zeros(0), truth=theta)
        if k and calibrated is not None and n_events > 0:
            z = model.coordinates(theta[None])[0]
            events = _asimov_events(model, calibrated, theta, z, n_events)
            sources = theta[k : k + len(model.sources)]
            if sources.any():  # a corrected term knows what they amount to
                term = DensityTerm.of(model, calibrated, events).corrected(theta, 1.0)
                z = term.locate(theta[None])[0, : len(z)]
                events = _asimov_events(model, calibrated, theta, z, n_events)
        patterns = Patterns(np.zeros(events.X.shape[1], bool), None, (calibrated,))
        bare = replace(model, calibrated=None, archive=None, charts=())
        return cls(bare, events, patterns, round(n_events), np.zeros(0, np.intp), charts)

    @property
    def drops_outliers(self) -> bool:
        """Whether events unlike any simulated are left out, as the paper's likelihood does not."""
        return not any(each and each.is_literal for each in self.patterns.calibrations)

    @property
    def problems(self) -> tuple[str, ...]:
        """What is wrong wherever the parameters lie."""
        return self.model.flaws + self.patterns.problems

    def kinds(self) -> Iterator[tuple[Calibrated | None, Ensemble, float]]:
        """Yield each kind of event: its calibration if it has one, its events, and their share."""
        X, weights = self.events.X, self.events.weights
        for calibrated, rows in self.patterns.split(X):
            events = replace(self.events, X=X[rows], weights=weights[rows])
            yield calibrated, events, len(rows) / len(X) if len(X) else 1.0

    def fixing(self, values: Mapping[str, float]) -> "Observation":
        """Return the channel with some more of its own parameters held at a value."""
        model = replace(self.model, fixed={**self.model.fixed, **values})
        return replace(self, model=model, charts=tuple(c.fixing(values) for c in self.charts))

    def runs(self, model: ChannelModel, places: Index, sharing: int) -> Iterator[Run]:
        """Yield what is counted, given a combination's `model` of the channel and its places.

        While alpha is free, that is only the total. Otherwise it is each kind of event, in cells.
        """
        if model.yields is None:
            return
        chart = self if model.names else self._clear_of_seams()
        kinds = [(None, self.events, 1.0)] if model.names else chart.kinds()
        for calibrated, events, share in kinds:
            sorting = calibrated if model.fractions else None
            yield Run(chart.model, model, places, sorting, events, share, sharing)

    def _clear_of_seams(self) -> "Observation":
        """Return the channel on the chart that has simulated signal all round its fixed alpha."""
        if not self.charts:
            return self
        alpha = np.array([self.model.fixed[name] for name in self.model.names])

        def clearance(channel: Observation) -> tuple[bool, float]:
            chart = channel.model.scales.turned(channel.model.turn)
            return not channel.model.torn, distance_to_seams(chart, chart.wrap(alpha))

        return max((self, *self.charts), key=clearance)

    def terms(self, model: ChannelModel) -> Iterator[DensityTerm]:
        """Yield the uncorrected likelihood of the events' densities, unless cells stand for it."""
        if not model.names:
            return
        for calibrated, events, _ in self.kinds():
            if calibrated is None or not len(events.X):
                continue
            if events.weights.sum() <= 0:
                raise ValueError(
                    "The weights of the events with one pattern of missing values add up to zero "
                    "or less. Leave those events out."
                )
            yield DensityTerm.of(model, calibrated, events)


def _asimov_events(
    model: ChannelModel, calibrated: Calibrated, theta: Array, z: Array, n_events: float
) -> Ensemble:
    """Return the simulated events nearest to a point, weighted to the expected counts."""
    k, parts = len(model.names), []
    for each, share in zip(calibrated.nominal, model.shares(z[None, k:])[0], strict=True):
        offsets = each.at - z[:k] if each.at.size else np.zeros((len(each.at), k))
        rows = np.argsort((offsets**2).sum(1), kind="stable")[:_ASIMOV_EVENTS]
        sizes = np.abs(each.sample.weights[rows])
        parts.append((each.sample.X[rows], n_events * share * sizes / sizes.sum(), offsets[rows]))
    X, weights, offsets = map(np.concatenate, zip(*parts, strict=True))
    return Ensemble(X, weights, offsets, theta, z)
