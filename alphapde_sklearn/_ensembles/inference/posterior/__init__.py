"""From a likelihood to the posterior of the measured parameters."""
