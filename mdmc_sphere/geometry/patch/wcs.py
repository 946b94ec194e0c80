"""The names that `io.maps` imports from here."""

from mdmc_sphere.geometry.patch.patch import directions_at, patch_from_wcs, wcs_of

__all__ = ["directions_at", "patch_from_wcs", "wcs_of"]
