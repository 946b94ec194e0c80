"""The protocols of a pixelised sky, and what is common to all skies."""
