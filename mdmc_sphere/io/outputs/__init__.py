"""The folders and files that the package writes, out and in."""
