"""From a likelihood and priors to a measurement."""
