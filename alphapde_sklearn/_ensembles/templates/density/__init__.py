"""One sample's density: a transform, then a normal, a series or a mixture."""
