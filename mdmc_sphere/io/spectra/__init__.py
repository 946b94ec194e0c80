"""Power spectra in files."""
