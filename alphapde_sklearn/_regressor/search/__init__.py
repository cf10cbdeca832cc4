"""Choose the options by held-out log posterior."""
