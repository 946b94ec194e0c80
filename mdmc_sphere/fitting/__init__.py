"""The spectral mismatch, its derivatives and the solvers that minimise it."""
