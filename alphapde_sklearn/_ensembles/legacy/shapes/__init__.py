"""Families of distributions for the statistics of an event, given its parameters."""
