"""From a result to cosmology: posteriors, and spectra for other codes' likelihoods."""
