"""Functions of a likelihood: its peaks, profiles, posterior and uncertainties."""
