"""Whether observed events look like the simulation at the fitted values."""
