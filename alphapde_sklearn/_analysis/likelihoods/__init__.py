"""The densities of signal and background events."""
