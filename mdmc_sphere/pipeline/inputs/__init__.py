"""A run's maps, from files or from memory, as checked sources."""
