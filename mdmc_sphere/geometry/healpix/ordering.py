"""Whether a HEALPix map is in the order that it is said to be in."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.geometry.healpix.rings import nside_of, pixelisation

_SAMPLE = 3072


def true_ordering(values: Floats) -> str | None:
    """Return "NESTED" if a map is, "RING" if it was wrongly reordered from NESTED, else None.

    Neighbours on the sky are alike, and a wrong order parts most of them. So the test counts the
    neighbours that fall in the same quarter of the map's values, under each order. Stripes
    along the rings also make nearby indices alike, so another order must beat, beside the stated
    one, a control: its own pairs of indices, shifted at random.

    Examples
    --------
    >>> from mdmc_sphere.geometry.healpix.sphere import Sphere, nested_to_ring
    >>> sky = Sphere(16).directions()[0]
    >>> true_ordering(sky), true_ordering(nested_to_ring(sky))
    (None, 'RING')
    """
    nside = nside_of(len(values))
    if nside < 4 or nside & (nside - 1):
        return None
    samples = values[_neighbours(nside)]
    finite = samples[0][np.isfinite(samples[0])]
    edges = np.quantile(finite, [0.25, 0.5, 0.75]) if finite.size else [0]
    # Both sides, so that a value that many pixels share (0 or 1 in a mask) is a class of its own.
    classes = np.isfinite(samples).astype(np.int8)
    for edge in np.array(edges, samples.dtype):
        classes += samples > edge
        classes += samples >= edge
    alike = (classes[:, 1:] == classes[:, :1]).mean(axis=1)

    def beats(one: int, other: int, sigmas: float) -> bool:
        gain = alike[one] - alike[other]
        return bool(gain.mean() > max(sigmas * gain.std() / np.sqrt(gain.size), 0.002))

    orders = {"NESTED": 1, "RING": 2}
    return next((name for name, k in orders.items() if beats(k, 0, 7) and beats(k, k + 2, 3)), None)


@lru_cache(maxsize=4)
def _neighbours(nside: int) -> Ints:
    """(5, 5, sample): where pixels and the four at their sides lie, in each order and control."""
    import ducc0

    base, size = pixelisation(nside), 12 * nside**2
    rng = np.random.default_rng(0)
    pixels = rng.choice(size, min(size, _SAMPLE), replace=False)
    ring = np.vstack([pixels, base.neighbors(pixels)[:, ::2].T])
    nested = ducc0.healpix.Healpix_Base(nside, "NEST")
    others = np.stack([base.ring2nest(ring), nested.nest2ring(ring)])
    shifted = others + rng.integers(size, size=len(pixels))
    return np.concatenate([ring[None], others, shifted % size])
