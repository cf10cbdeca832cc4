"""Add Gaussians fast, on plain arrays."""
