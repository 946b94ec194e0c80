"""From an optimum to estimates: errors, goodness of fit and the choice of a model."""
