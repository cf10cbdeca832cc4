"""The likelihood of an ensemble, and its priors."""
