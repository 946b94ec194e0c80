"""The largest problem that the package accepts, checked before anything is allocated."""

from __future__ import annotations

from mdmc_sphere.errors import InputError

_CHECK = "Check that this is the file you meant."
# For each quantity: its limit, what messages call it, and the mend.
_TABLE = {
    "nside": (16_384, "nside", "Degrade the map, or cut a flat patch from it."),
    # A patch with 1" pixels reaches l = 648,000.
    "lmax": (1_000_000, "the highest multipole", "Lower it."),
    "channels": (
        256,
        "the number of channels",
        "Average neighbouring channels, or leave some out.",
    ),
    "components": (256, "the number of components", "Leave some out."),
    "bands": (20_000, "the number of bands", "Use wider bands."),
    "jobs": (1_000_000, "the number of jobs or draws", "Split the work."),
    "image_pixels": (2**30, "the number of pixels in the image", "Cut the image into patches."),
    "planes": (4096, "the number of planes", "Save the ones that are needed in a file apart."),
    "table_rows": (5_000_000, "the number of rows", _CHECK),
    "table_columns": (1000, "the number of columns", _CHECK),
    "table_bytes": (2**28, "the size of the table in bytes", _CHECK),
    "text_bytes": (2**27, "the size in bytes", _CHECK),
    "sacc_bytes": (2**32, "the size in bytes", "Save the spectra that are needed apart."),
    "hdus": (2000, "the number of HDUs", "Save the ones that are needed in a file apart."),
    "header_bytes": (2**23, "the size of the headers in bytes", "Save it with fewer cards."),
    "gzip_bytes": (2**33, "the decompressed size in bytes", "Decompress the file."),
    "padding_bytes": (2**24, "the number of bytes after the last HDU", "Save the file again."),
    "config_bytes": (2**21, "the size in bytes", "Give long lists as files, or from Python."),
    "config_values": (100_000, "the number of values", "Give long lists as files."),
    "config_depth": (8, "the depth of nesting", "Check its brackets and dotted keys."),
    "name": (4096, "the length of a name or other text", "Shorten it."),
}
LIMITS = {quantity: limit for quantity, (limit, _, _) in _TABLE.items()}


def check_limit(quantity: str, value: float, *, source: object) -> None:
    """Raise an InputError that names `source` (a file or a key) if `value` is past its limit.

    Examples
    --------
    >>> check_limit("nside", 2048, source="map.fits")
    """
    if value > LIMITS[quantity]:
        _, name, mend = _TABLE[quantity]
        raise InputError(
            f"{source}: {name} is {value:,}, past the limit of {LIMITS[quantity]:,}. {mend}"
        )
