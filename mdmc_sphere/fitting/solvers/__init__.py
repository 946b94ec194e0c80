"""Starting points, and the ways down from them to an optimum."""
