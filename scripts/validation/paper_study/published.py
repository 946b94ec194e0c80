"""Numbers from the tables of Delabrouille, Cardoso & Patanchon."""

import numpy as np

FREQUENCIES_GHZ = np.array([100, 143, 217, 353, 545, 857])
POWER_FRACTIONS = {
    "cmb": [0.889, 0.926, 0.896, 0.275, 0.0019, 1.3e-7],
    "dust": [9e-5, 6e-4, 0.0082, 0.215, 0.687, 0.938],
    "tsz": [0.0064, 0.0032, 2e-7, 0.0044, 0.00019, 5.2e-8],
    "noise": [0.102, 0.0727, 0.108, 0.536, 0.320, 0.0667],
}
NOISE_RMS_ERROR = np.array([0.22, 0.13, 0.09, 0.07, 0.05, 0.06])
DUST_LAW_ERROR = {
    "blind": np.array([6.229, 2.469, 0.634, 0.0662, 0.0079]),
    "semi-blind": np.array([2.623, 1.056, 0.285, 0.0368, 0.00725]),
}
