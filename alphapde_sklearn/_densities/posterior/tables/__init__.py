"""Posteriors that are integrated numerically."""
