"""Plate carree (CAR) images of the curved sky, as ACT and the Simons Observatory publish."""
