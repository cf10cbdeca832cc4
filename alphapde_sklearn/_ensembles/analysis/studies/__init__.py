"""Pseudo-experiments, and the figures that they give."""
