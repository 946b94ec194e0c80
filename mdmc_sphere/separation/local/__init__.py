"""Weights that vary over the sky as well as with l, as corrections to a filter's global ones."""
