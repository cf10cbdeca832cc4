"""Workers, progress, interrupts, seeds, storage and printing."""
