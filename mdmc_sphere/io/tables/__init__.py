"""Small tables: beams, bandpasses, lists of jobs and of results."""
