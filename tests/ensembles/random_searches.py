"""Random searches, and what pyhf makes of their workspaces."""

import warnings

import numpy as np
from scipy import stats

from alphapde_sklearn import AlphaPDEWarning, EnsembleAnalysis, Variation

PRIORS = {
    "number": lambda b, width: b,
    "normal": lambda b, width: stats.norm(b, width * b),
    "log-normal": lambda b, width: stats.lognorm(width, scale=b),
    "flat": lambda b, width: stats.uniform(0, 20 * b),
    "gamma": lambda b, width: stats.gamma(width**-2, scale=b * width**2),
    "shifted": lambda b, width: stats.lognorm(0.6, 0.8 * b, 0.2 * b),
    "skew-normal": lambda b, width: stats.skewnorm(3, 0.9 * b, width * b),
    "exponential": lambda b, width: stats.expon(0.8 * b, width * b),
    "truncated": lambda b, width: stats.truncnorm(-2, 3, b, width * b),
}


def random_search(seed):
    """Return a likelihood with lopsided sources, two backgrounds, and perhaps a control region."""
    rng = np.random.default_rng(seed)
    has_shapes, has_control = rng.random() < 0.7, rng.random() < 0.5
    sizes = {"slope": rng.uniform(80, 800), "bump": rng.uniform(20, 200)}
    kinds = dict(zip(sizes, rng.choice(list(PRIORS), 2), strict=True))
    if not has_shapes:  # only a control region could then tell a free yield from the signal
        kinds["bump"] = kinds["bump"].replace("flat", "normal")
        has_control |= kinds["slope"] == "flat"
    widths = dict(zip(sizes, rng.uniform(0.05, 0.2, 2), strict=True))
    signal = rng.uniform(1, 3) * np.sqrt(sum(sizes.values()))
    laws = {"signal": stats.norm(4, 0.5), "slope": stats.expon(0, 2), "bump": stats.norm(3, 1.2)}

    def yields(names, factor):
        return {name: PRIORS[kinds[name]](factor * sizes[name], widths[name]) for name in names}

    def lopsided(names):
        down, up = 1 - rng.uniform(0, 0.15, len(names)), 1 + rng.uniform(0, 0.1, len(names))
        return [Variation(rate=dict(zip(names, side, strict=True))) for side in (down, up)]

    sources = {"rates": lopsided(list(laws)), "mirrored": Variation(rate={"signal": 1.1})}
    X, backgrounds = None, None
    if has_shapes:
        X = laws["signal"].rvs((rng.choice([3000, 10_000, 20_000]), 1), rng)
        backgrounds = {name: laws[name].rvs((rng.integers(800, 3000), 1), rng) for name in sizes}
        sources["scale"] = [
            Variation(X=X * (1 + d / 2), X_background={"slope": backgrounds["slope"] * (1 + d)})
            for d in (-rng.uniform(0.01, 0.06), rng.uniform(0.01, 0.06))
        ]
        tilt = np.exp(0.05 * (backgrounds["bump"][:, 0] - 3))
        sources["tilt"] = Variation(background_weight={"bump": tilt})
    of_signal = PRIORS[rng.choice(["number", "normal", "log-normal"])](signal, 0.1)
    analysis = EnsembleAnalysis(yields={"signal": of_signal, **yields(sizes, 1)}, random_state=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* Simulate more background", AlphaPDEWarning)
        analysis.fit(X, X_background=backgrounds, systematics=sources)
    means = {"signal": signal * rng.uniform(0, 3), **sizes}
    events = np.vstack([laws[name].rvs((rng.poisson(means[name]), 1), rng) for name in laws])
    likelihood = analysis.likelihood(events if has_shapes else len(events))
    if has_control:
        control = EnsembleAnalysis(yields={"signal": 0, **yields(["slope"], 3)})
        control.fit(None, systematics={"rates": lopsided(["slope"])})
        likelihood += control.likelihood(rng.poisson(3 * sizes["slope"]))
    held = {"rates": rng.normal(0, 0.5)} if rng.random() < 0.3 else {}
    if "bump" in likelihood.parameter_names and rng.random() < 0.3:
        held["bump"] = sizes["bump"]
    return likelihood.fix(held)


def by_pyhf(workspace, mu, lopsided=None):
    """Return pyhf's significance, and its CLs at a mu.

    pyhf climbs once, and can end on the lower of two peaks. So each of its fits may be started from
    both sides of one `lopsided` source.
    """
    import pyhf

    class FromBothSides(pyhf.optimize.scipy_optimizer):
        def minimize(self, objective, data, pdf, init_pars, *arguments, **options):
            found = []
            for side in (-1.0, 1.0):
                start = list(init_pars)
                start[pdf.config.par_slice(lopsided)] = [side]
                found.append(super().minimize(objective, data, pdf, start, *arguments, **options))
            best = [each[0] if isinstance(each, tuple) else each for each in found]
            return found[np.argmin([objective(pars, data, pdf) for pars in best])]

    optimizer = FromBothSides if lopsided else pyhf.optimize.scipy_optimizer
    workspace = pyhf.Workspace(workspace)
    model = workspace.model()
    data = workspace.data(model)
    pyhf.set_backend("numpy", optimizer(tolerance=1e-7))
    settings = model.config.suggested_init(), model.config.suggested_bounds()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of its minimiser, at a bound
        q0 = pyhf.infer.test_statistics.q0(
            0.0, data, model, *settings, model.config.suggested_fixed()
        )
        cls = pyhf.infer.hypotest(mu, data, model)
    return float(np.sqrt(q0)), float(cls)
