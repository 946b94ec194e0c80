"""Simulated skies as files that are ready to run."""
