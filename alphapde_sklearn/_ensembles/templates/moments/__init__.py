"""Regressions of the moments of alpha, which compress many observables to a few."""
