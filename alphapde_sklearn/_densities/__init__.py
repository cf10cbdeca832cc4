"""Sums of kernels, the densities that they make, and the posteriors that are their slices."""
