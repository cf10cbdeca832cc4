"""What the simulated events say of some cells: their contents, noise and changes."""
