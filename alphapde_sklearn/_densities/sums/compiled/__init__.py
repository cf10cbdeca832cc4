"""The innermost loops for numba. Only `twins` imports them, and only for a large job."""
