"""The scikit-learn regressor for single events, and the search for its options."""
