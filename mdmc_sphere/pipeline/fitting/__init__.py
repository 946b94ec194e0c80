"""The model of each field that a configuration describes, and its fit."""
