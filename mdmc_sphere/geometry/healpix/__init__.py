"""The HEALPix sphere."""
