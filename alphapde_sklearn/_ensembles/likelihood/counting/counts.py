"""The Poisson likelihood of counts in cells. A channel's total is the case of one cell.

The finite simulation leaves each expectation nu uncertain by a factor gamma, of relative variance
tau. That is profiled in closed form, as in Barlow and Beeston's method (Conway 2011):

    log L = n log(gamma nu) - gamma nu + (log gamma - gamma + 1) / tau,
    gamma = (1 + n tau) / (1 + nu tau)

With f the signal's part of a cell, tau = tau_s f^2 + tau_b (1 - f)^2 + tau_o. As in HistFactory,
the relative variances of signal and background do not move with the parameters. The last term is
the noise of variations that are other samples. All three are taken at a first fit, which says how
the backgrounds are mixed, and how far the model leans on those samples.
The coordinates z are nu, then tau.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import betaln, xlogy

from ...._shared.typing import Array, Index
from ..model import ChannelModel
from ..term import Term
from .cells import Cells
from .filling.changes import Morph
from .filling.histograms import Histograms

_NOTHING = 1e-10  # the least nu, which keeps its logarithm finite
_UNPLACED = 0.5  # widths by which a peak may be misplaced; it then loses 6% of its fitted events
_LEAST_NOISE = 1e-5  # over a count's own variance, which keeps 1 / tau finite


@dataclass(frozen=True, eq=False)
class Counts(Term):
    """The counts of one data set (1, C), or of one for each point (G, C)."""

    model: ChannelModel
    histograms: Histograms
    observed: Array
    cells: Cells | None = None
    # The variance of a count over its mean. Cross-fitted versions that put an event in different
    # cells each add their share of it there, so counts are averages and need not be whole. The
    # likelihood and the toys take this for one. That is the most it can be, since an average of
    # counts with one mean scatters no more than each.
    dispersion: float = 1.0
    inflation: float = 1.0  # of its noise, to allow for other terms with the same simulated events
    first_fit: Array | None = None  # (p,); before it, the noise is that of the nominal samples

    @cached_property
    def relative_noise(self) -> tuple[Array, Array]:
        """tau_s and tau_b of each cell, each (C,)."""
        shares, noise = self.histograms.shares, self.histograms.noise
        mix = np.ones(len(shares) - 1) if self.cells is None else self.cells.yields[1:]
        if self.first_fit is not None:
            mix = self.model.yields_at(self.first_fit[None])[0, 1:]
            noise = noise / self._growth(self.first_fit)  # a cell that events leave is less sure
        of_signal = noise[0] / np.maximum(shares[0], _NOTHING) ** 2 * (shares[0] > 0)
        return of_signal, mix**2 @ noise[1:] / np.maximum(mix @ shares[1:], _NOTHING) ** 2

    @cached_property
    def noise_of_other_samples(self) -> Array:
        """tau_o of each cell, (C,).

        Their changes are smoothed, so their noise moves neighbouring cells together, and adds no
        scatter between them. As a part of tau_b it would still absorb the data's own scatter, the
        more so the smaller f is, and each further cell would pull mu down. With a constant tau the
        score is (n - nu) / (nu + tau nu^2), whose mean is zero whatever the real noise.
        """
        histograms, theta = self.histograms, self.first_fit
        if theta is None or not histograms.other_noise.any():
            return np.zeros(histograms.shares.shape[1])
        yields = self.model.yields_at(theta[None])[0]
        added = histograms.noise_added_at(self.model.strengths(theta[None])[0])
        variances = yields**2 @ (added * self._growth(theta))
        nu = yields @ self.contents(theta[None])[0]
        return variances / (np.maximum(nu**2, variances) + _NOTHING)  # no error is over 100%

    def _growth(self, theta: Array) -> Array:
        """Return the factors (S, C) by which moving events change the shares at one point."""
        shares = self.histograms.shares
        factors = np.ones(shares.shape)
        for morph in self.histograms.morphs:
            s, t = morph.sample, theta[[self.place_of(morph)]]
            moved = (shares[s] + morph.change(t)[0]).clip(morph.roots.min(0) ** 2 + _NOTHING)
            factors[s] *= moved / np.maximum(shares[s], _NOTHING)
        return factors

    def check_signal(self) -> None:
        """Refuse a signal whose shape the simulated values of alpha leave open."""
        between = self.cells and self.cells.between
        if between and between.doubt > _UNPLACED and self.model.some_yields[0, 0]:
            raise ValueError(
                f"The signal was simulated at {between.neighbours[0]:g} and "
                f"{between.neighbours[1]:g}, which leaves its place in between open by "
                f"{between.doubt:.1f} times its width. Simulate values in between."
            )

    def corrected(self, theta: Array) -> "Counts":
        """Return the term with the relative noise of one point."""
        return replace(self, first_fit=theta) if self.is_mixed else self

    @property
    def is_mixed(self) -> bool:
        """Whether that noise depends on the point, since samples are mixed or events move."""
        histograms = self.histograms
        is_varied = bool(histograms.morphs or histograms.other_noise.any())
        return self.cells is not None and (len(histograms.shares) > 2 or is_varied)

    def contents(self, theta: Array) -> Array:
        """Return each sample's share of each cell, as the sources change it, (G or 1, S, C)."""
        histograms = self.histograms
        if not self._is_reshaped:
            return histograms.shares[None]
        changes = np.tensordot(self.model.strengths(theta), histograms.changes, 1)
        for morph in histograms.morphs:
            changes[:, morph.sample] += morph.change(theta[:, self.place_of(morph)])
        return histograms.shares + changes

    def place_of(self, morph: Morph) -> int:
        """Return where the nuisance of a morph stands among the term's parameters."""
        return len(self.model.names) + int(self.model.responses.owners[morph.variation])

    def locate(self, theta: Array) -> Array:
        """Return nu and then tau of each cell, (G, 2 C)."""
        counts = self.model.yields_at(theta)[..., None] * self.contents(theta)
        signal, background = counts[:, 0], counts[:, 1:].sum(1)
        nu = np.maximum(signal + background, _NOTHING)
        tau = _LEAST_NOISE / (1 + nu)
        if self._is_noisy:
            f, (tau_s, tau_b) = (signal / nu).clip(0, 1), self.relative_noise
            tau += tau_s * f**2 + tau_b * (1 - f) ** 2 + self.noise_of_other_samples
        return np.concatenate([nu, tau], axis=1)

    def means(self, theta: Array) -> Array:
        """Return nu, (G, C)."""
        return _halves(self.locate(theta))[0]

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `locate`, step by step."""
        model, contents = self.model, self.contents(theta)
        yields, slopes = model.yields_and_derivatives(theta)
        # The derivatives of the signal's count and of nu, (G, C, p): first by way of the yields.
        d_signal = contents[:, 0, :, None] * slopes[:, :1]
        d_nu = contents.transpose(0, 2, 1) @ slopes
        if self._is_reshaped:
            changes, responses = self.histograms.changes, model.responses
            sources = slice(len(model.names), len(model.names) + len(model.sources))
            rises = responses.strength_slopes(theta[:, sources])[..., None]
            of_signal = yields[:, :1, None] * changes[:, 0]
            of_all = np.tensordot(yields, changes, (1, 1))
            for total, each in ((d_signal, of_signal), (d_nu, of_all)):
                total[..., sources] += responses.by_source(each * rises).transpose(0, 2, 1)
            for morph in self.histograms.morphs:
                j = self.place_of(morph)
                rise = yields[:, morph.sample, None] * morph.derivative(theta[:, j])
                d_signal[..., j] += rise * (morph.sample == 0)
                d_nu[..., j] += rise

        counts = yields[..., None] * contents
        nu = np.maximum(counts.sum(1), _NOTHING)
        d_nu *= (counts.sum(1) >= 0)[..., None]  # an empty cell can still fill
        d_tau = (-_LEAST_NOISE / (1 + nu) ** 2)[..., None] * d_nu
        if self._is_noisy:
            # tau follows f = signal / nu, whose derivative is (d signal - f d nu) / nu.
            f, (tau_s, tau_b) = counts[:, 0] / nu, self.relative_noise
            is_inside = (f >= 0) & (f <= 1) & (nu > _NOTHING)
            by_signal = 2 * (tau_s * f - tau_b * (1 - f)) * is_inside / nu
            d_tau += by_signal[..., None] * (d_signal - f[..., None] * d_nu)
        return np.concatenate([d_nu, d_tau], axis=1)

    @cached_property
    def _is_noisy(self) -> bool:
        return bool(self.histograms.noise.any())

    @cached_property
    def _is_reshaped(self) -> bool:
        return bool(self.histograms.changes.any() or self.histograms.morphs)

    def fitted_factors(self, theta: Array) -> Array:
        """Return the gamma that fits each cell best at one point, (C,)."""
        return self._parts(self.locate(theta[None]))[2][0]

    def asimov(self, theta: Array) -> "Counts":
        """Return the counts to expect at a point, of a simulation that these counts have corrected.

        As in pyhf, each cell's background is taken to have been simulated as its gamma fits it.
        """
        factors = np.ones(self.histograms.shares.shape)
        factors[1:] = self.fitted_factors(theta)
        corrected = replace(self, histograms=self.histograms.scaled(factors, factors))
        return replace(corrected, observed=corrected.means(theta[None]))

    def _parts(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """Return nu, tau, gamma, and the term that constrains gamma."""
        nu, tau = _halves(z)
        excess = (self.observed - nu) * tau / (1 + nu * tau)
        return nu, tau, 1 + excess, (np.log1p(excess) - excess) / tau

    def log_likelihood(self, z: Array) -> Array:
        """Return it less its value at nu = n, which keeps large counts precise."""
        (nu, _, gamma, constraint), n = self._parts(z), self.observed
        return (xlogy(n, gamma * nu) - xlogy(n, n) + n - gamma * nu + constraint).sum(1)

    def gradient(self, z: Array) -> Array:
        nu, tau, gamma, constraint = self._parts(z)
        return np.concatenate([self.observed / nu - gamma, -constraint / tau], axis=1)

    def variance(self, z: Array) -> Array:
        """Return that of each count about nu, (G, C)."""
        nu, tau = _halves(z)
        return nu + tau * nu**2

    def information(self, z: Array, jacobian: Array) -> Array:
        slopes = jacobian[:, : z.shape[1] // 2]
        return slopes.transpose(0, 2, 1) @ (slopes / self.variance(z)[..., None])

    def sandwich(self, z: Array, jacobian: Array) -> tuple[Array, Array]:
        """Return the score's variance, and the part of it that the simulation causes."""
        simulated = np.tile(1 - _halves(z)[0] / self.variance(z), 2)[..., None]
        return self.information(z, jacobian), self.information(z, jacobian * simulated**0.5)

    def spurious_score(self, theta: Array) -> Array:
        """Return the mean score at a true point, (p,), which is not zero if the noise is inflated.

        By the factor K, gamma then absorbs Poisson scatter that is no fault of the simulation. With
        x = nu tau, a cell adds (1 - 1 / K) x / (1 + x)^2 d log tau / 2, to second order in n - nu.
        """
        nu, tau = np.split(self.locate(theta[None])[0], 2)
        slopes = self.jacobian(theta[None])[0, len(nu) :]
        return (1 - 1 / self.inflation) * nu / (1 + nu * tau) ** 2 @ slopes / 2

    def take(self, rows: Index | slice) -> "Counts":
        return replace(self, observed=self.observed[rows])

    def draw(self, theta: Array, count: int, rng: np.random.Generator) -> Array:
        """Return so many data sets at one point. Each has its own gamma."""
        nu, tau = np.split(self.locate(theta[None])[0], 2)
        return rng.poisson(nu * rng.gamma(1 / tau, tau, (count, len(nu)))).astype(float)

    def log_probability(self, theta: Array) -> Array:
        """Return the chance that `draw` gives each data set, which is negative binomial, (G,)."""
        (nu, tau), n = np.split(self.locate(theta[None])[0], 2), self.observed
        # scipy's nbinom would refuse the observed counts, which need not be whole.
        orderings = -betaln(n + 1, 1 / tau) - np.log(n + 1 / tau)
        return (orderings + n * np.log(nu * tau) - (n + 1 / tau) * np.log1p(nu * tau)).sum(1)

    def pearson(self, theta: Array) -> tuple[float, float, float]:
        """Return Pearson's chi^2 at one point, and its mean and variance if that point is true.

        One event is added to each variance, so that a lone event in an empty cell is no misfit.
        """
        z = self.locate(theta[None])
        nu, variance = np.split(z[0], 2)[0], self.variance(z)[0]
        scatter, scale = variance - (1 - self.dispersion) * nu, variance + 1
        spread = (2 * scatter**2 + self.dispersion * nu) / scale**2
        return ((self.observed[0] - nu) ** 2 / scale).sum(), (scatter / scale).sum(), spread.sum()


def _halves(z: Array) -> tuple[Array, Array]:
    """Return nu and tau."""
    size = z.shape[1] // 2
    return z[:, :size], z[:, size:]
