"""Sums of equal spheres on a sparse lattice, and the plan of its blocks."""
