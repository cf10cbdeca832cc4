"""What every room uses: input, workers, storage, statistics and warnings."""
