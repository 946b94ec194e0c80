"""The emissions of a simulated sky."""
