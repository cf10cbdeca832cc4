"""What a calibrated analysis needs for events that lack observables."""
