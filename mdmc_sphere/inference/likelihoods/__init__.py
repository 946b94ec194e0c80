"""Likelihoods beyond the best fit: released covariances, posteriors and profiles."""
