"""Channels whose number of events counts: yields, and Poisson counts in cells."""
