"""Monte Carlo studies: many draws, each fitted and set beside its truth."""
