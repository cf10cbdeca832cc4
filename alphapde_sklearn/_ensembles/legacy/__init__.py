"""Read and evaluate the ensemble analyses of stored formats 1 and 2. Nothing here trains.

A new analysis never runs this code. It exists so that an old file gives the answers that it gave
when it was stored, so its numerical rules are fixed, and are not the ones that the manual gives.

- `shapes/` has the fitted distributions of an event's statistics, given the parameters.
- `likelihoods/` makes the densities of signal and background from those.
- `inference/` goes from the densities and the priors to a measurement.
- `goodness/` gives that measurement's p-value.
- `fitted.py` is what the public classes ask, and `bridge.py` joins an old analysis to a new one.
"""
