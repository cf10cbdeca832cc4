"""Posteriors that are Gaussian mixtures."""
