"""From events to a Gaussian mixture."""
