"""From the user's observables to the ones that the kernels see."""
