"""What every FITS reader and writer shares."""
