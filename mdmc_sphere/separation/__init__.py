"""Channel weights: the filters that turn channels into components."""
