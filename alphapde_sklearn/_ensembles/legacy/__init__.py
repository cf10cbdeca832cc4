"""Read and evaluate the ensemble analyses of stored formats 1 and 2. Nothing here trains."""
