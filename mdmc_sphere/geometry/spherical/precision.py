"""When single precision is enough for a spherical harmonic transform."""

import numpy as np

from mdmc_sphere.arrays import Floats

CHEAP_PIXELS = 12 * 256**2  # up to this size, a transform in float64 costs little
# In float32, ducc0's interpolation between rings errs by 2e-6 of a map's rms and its direct sum by
# 4e-8. Up to these contrasts, each moves bandpowers by less than about 0.01 sigma.
INTERPOLATION_CONTRAST = 100
FLOAT32_CONTRAST = 1e4
_SAMPLE_SIZE = 1 << 15


def survey(maps: Floats) -> tuple[float, float]:
    """From a sample of pixels, a level to take out of the map (or 0), and the contrast left.

    Errors of rounding and quadrature scale with the whole signal, so 2.7 K or a very bright Galaxy
    would swamp microkelvin. The contrast is the map's rms over the usual step between neighbours.
    """
    stride = maps.shape[1] // _SAMPLE_SIZE | 1
    sample = maps[:, :-1:stride].astype(float)
    steps = np.abs(maps[:, 1::stride] - sample)
    level = float(maps.dtype.type(np.median(sample)))
    offset = level if len(maps) == 1 and abs(level) > 10 * np.median(abs(sample - level)) else 0.0
    if not steps.any():
        return offset, 0.0
    return offset, float(np.sqrt(np.mean((sample - offset) ** 2)) / np.median(steps[steps > 0]))
