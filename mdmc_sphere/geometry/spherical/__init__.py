"""What all pixelisations of the curved sky share: a_lm, transforms on rings, and coupling."""
