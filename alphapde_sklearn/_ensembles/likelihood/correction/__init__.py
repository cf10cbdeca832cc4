"""What the simulation says of the fitted likelihood at one point."""
