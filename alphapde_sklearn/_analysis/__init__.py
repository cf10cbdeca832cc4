"""From likelihoods to measurements."""
