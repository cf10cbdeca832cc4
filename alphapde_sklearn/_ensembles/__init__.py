"""One parameter for many events: measurements, searches and limits."""
