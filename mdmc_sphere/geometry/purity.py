"""Pure B: modes of a cut sky that no E reaches (Smith 2006).

Two derivatives of Q and U give a scalar that holds B alone, and a scalar can be weighted without
any mixing. Integrating by parts moves the derivatives from the noisy map onto the weights, which
must therefore be smooth, and vanish at the mask's edge together with their slope.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.base import DEFAULT_TRANSFORM, Geometry, Map, Modes, Transform
from mdmc_sphere.geometry.coupling import Coupling
from mdmc_sphere.geometry.harmonics import KERNEL_RADIUS, smooth_modes, synthesise
from mdmc_sphere.geometry.pixels import pixels_of

PURE_B = "pure B"  # the key of these modes, beside "T", "E" and "B"

_WIDEST_DEG = 10  # which suits l = 30 and above
_WIDTH_PER_DEPTH = 1.5  # of the kept pixels' mean distance from the edge
_WAVES_PER_WIDTH = 25  # the weights' last multipole, times the width in radians
_LEAST_PIXELS = 6
_LEAST_SHARE = 0.1  # of the kept pixels' weight


class Purifier:
    """Smooth weights and their derivatives, prepared once for many maps on the same pixels.

    Parameters
    ----------
    taper, lmax
        From `pure_taper`: weights, and the last multipole that smoothing is to leave them.
    kept
        Positive where maps hold data. Elsewhere they may hold anything, NaN included.

    Examples
    --------
    >>> from mdmc_sphere import Sphere
    >>> from mdmc_sphere.geometry.harmonics import draw_modes
    >>> sphere = Sphere(32)
    >>> cap = Map(sphere.directions()[0] > 0, sphere)
    >>> sky = synthesise({"E": draw_modes(sphere, lambda ell: 1, lmax=40, rng=0, field="E")})
    >>> modes = Purifier(*pure_taper(cap, width_deg=30), kept=cap).apply(sky, lmax=40)
    >>> bool(np.median(abs(modes.values)) < 1e-3)
    True
    """

    def __init__(self, taper: Map, lmax: int, *, kept: Map, nthreads: int | None = None) -> None:
        geometry, self._nthreads = taper.geometry, nthreads
        self._pixels, self._kept = pixels_of(geometry), kept.values > 0
        self._modes = smooth_modes(taper, lmax, nthreads)
        smooth = synthesise({"T": self._modes}, transform=Transform(nthreads=nthreads))
        self.weights = Map(self._cut(smooth.values), geometry)
        self._derivatives = [
            self._cut(self._pixels.derivative(self._modes, spin, nthreads)) for spin in (1, 2)
        ]

    def apply(
        self,
        sky: Map,
        *,
        lmax: int,
        pixel_window: bool = True,
        transform: Transform = DEFAULT_TRANSFORM,
    ) -> Modes:
        """Return the pure B modes of a map's Q and U."""
        stokes = np.where(self._kept, sky.planes[-2:], 0)
        stokes = self._pixels.even_maps(stokes, -int(pixel_window), transform.nthreads)
        (q, u), product = stokes, stokes * self.weights.values
        total = self._pixels.curl(product, 2, lmax, transform)
        for spin, (real, imaginary) in zip((1, 0), self._derivatives, strict=True):
            np.add(real * q, imaginary * u, out=product[0])
            np.subtract(real * u, imaginary * q, out=product[1])
            total += (1 + spin) * self._pixels.curl(product, spin, lmax, transform)
        total = self._pixels.even_modes(total, lmax, -int(pixel_window))
        return Modes(total, sky.geometry, lmax, pixel_window, "B")

    def coupling(self, lmax: int) -> Coupling:
        """Return the coupling of the pure modes up to `lmax`."""
        direct, slope, curvature = self.patterns()
        # The two leak alike at the taper's own multipole, below which they outweigh the rest.
        edge = slope * self._pixels.mean(curvature) + curvature * self._pixels.mean(slope)
        footprint = self._pixels.footprint([direct, edge], self._nthreads)
        return self._pixels.pure_coupling(self._modes, lmax, footprint, self._nthreads)

    def patterns(self) -> list[Floats]:
        """Return the squares of the weights, of their slope and of their curvature."""
        squares = (np.einsum("i...,i...->...", each, each) for each in self._derivatives)
        return [self.weights.values**2, *squares]

    def white_noise(self, ell: Floats, variances: Iterable[Floats]) -> Floats:
        """Return the pure modes' power, (len(ell), N), for N maps of white noise's variance.

        Each is scaled to 1 at high l.
        """
        patterns = self.patterns()
        means = np.array([[self._pixels.mean(p * each) for p in patterns] for each in variances]).T
        plain, first, second = (self._pixels.spin_factor(ell, spin) for spin in range(3))
        factors = np.array([second, 2 * first, plain]) / np.where(second > 0, second, np.inf)
        return factors.T**2 @ (means / means[0])

    def _cut(self, values: Floats) -> Floats:
        return np.multiply(values, self._kept, dtype=np.float32)


def pure_taper(
    kept: Map,
    *,
    soft: Sequence[Map] = (),
    width_deg: float | None = None,
    coarsest: Geometry | None = None,
    nthreads: int | None = None,
) -> tuple[Map, int] | None:
    """Choose weights for `Purifier`, or return None if the kept sky is too narrow for any.

    The taper is close to the one that gives white noise the least variance at l = 5 / width.

    Parameters
    ----------
    kept
        Positive where the maps hold data.
    soft
        Further weights, such as a weighted mask or the depth.
    width_deg
        By default it suits the distance between the mask's edges. It is six pixels at least.
    coarsest
        The coarsest pixels that the weights will be put on.
    """
    geometry, coarsest = kept.geometry, coarsest or kept.geometry
    pixels, inside, pixel = pixels_of(geometry), kept.values > 0, math.sqrt(coarsest.pixel_area)
    edges = [distance for distance, _ in pixels.edges()]

    def smoothing(width: float) -> int:
        return max(min(round(_WAVES_PER_WIDTH / width), round(2 / pixel), coarsest.safe_lmax), 2)

    def distances(width: float) -> list[Floats]:
        reach = width + KERNEL_RADIUS / smoothing(width)
        return edges + ([] if inside.all() else [pixels.distance(inside, reach, nthreads)])

    width = first = max(math.radians(width_deg or _WIDEST_DEG), _LEAST_PIXELS * pixel)
    found = distances(width)
    if width_deg is None and found:
        depth = np.minimum.reduce(np.broadcast_arrays(*found, inside * np.float32(width)))
        mean_depth = pixels.mean(depth) / pixels.mean(inside)
        width = max(min(_WIDTH_PER_DEPTH * mean_depth, width), _LEAST_PIXELS * pixel)
        if width < first / 3:  # distances are only as fine as their reach needs
            found = distances(width)

    weights = inside.astype(np.float32)
    for each in soft:
        weights *= pixels.resample(each.values, each.geometry)
    whole, lmax = pixels.mean(weights), smoothing(width)
    for distance in found:
        # The taper starts one kernel inside the edge, so that smoothing does not carry it across.
        place = np.clip((distance - KERNEL_RADIUS / lmax) / width, 0, 1)
        weights *= 1 - np.square(np.square(1 - place)) * (1 + 4 * place)
    return (Map(weights, geometry), lmax) if pixels.mean(weights) > _LEAST_SHARE * whole else None
