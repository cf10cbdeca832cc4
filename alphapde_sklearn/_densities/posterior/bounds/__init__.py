"""Keep a mixture inside bounds."""
