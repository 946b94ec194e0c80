"""A flat patch of sky."""
