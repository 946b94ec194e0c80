"""The coupling of a patch's largest scales, mode by mode on its Fourier grid.

Ring averages fail for waves as long as the patch. What they leak depends on how opposite edges
differ, lies along the axes of the grid, and changes when the mean is removed. On a red sky they
are also the brightest waves.
"""

from __future__ import annotations

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.geometry.patch.patch import Patch

_SIDE = 192  # pixels of the grid on which these waves are followed
_WAVES = 4  # across the shorter side, in the finest wave that is treated here
_MOST_COLUMNS = 60


def with_large_scales(
    matrix: Floats, ell: Floats, weights: Floats, patch: Patch, *, spin: int
) -> Floats:
    """Return a ring-averaged coupling `matrix` among `ell`, with its first columns made exact.

    The `spin` is 0 for T and E + B, 2 for TE and 4 for E - B.
    """
    from scipy import fft

    coarse = shrink(weights, _SIDE)
    pixel = np.multiply(patch.shape, patch.pixel_rad) / coarse.shape
    pad = 1 if patch.periodic else 2
    shape = (pad * coarse.shape[0], pad * coarse.shape[1])
    spectrum = fft.fft2(coarse, shape)
    overlap = fft.ifft2(np.abs(spectrum) ** 2).real
    on_grid = (slice(None, None, pad),) * 2
    waves = _plane(coarse.shape, 2 * np.pi / (pixel * coarse.shape))
    scale = pixel.prod() / (coarse.size * np.square(weights).mean(dtype=float))

    shrunk = np.not_equal(coarse.shape, patch.shape)
    reach = np.pi / (2 * pixel[shrunk].max()) if shrunk.any() else np.inf
    place = np.interp(np.abs(waves).ravel(), ell, np.arange(len(ell)))
    counts = deposit(place, np.ones_like(place), len(ell))
    exact = (ell < reach) & (counts > 0)
    shortest = 2 * np.pi * _WAVES / (pixel * coarse.shape).min()

    matrix = matrix.copy()
    for column in range(min(int(np.searchsorted(ell, shortest)), _MOST_COLUMNS, len(ell) - 1)):
        sky = _correlation(ell, column, shape, pixel, patch.periodic, spin=spin)
        # The covariance of each pixel with the weighted mean, and that mean's variance.
        with_mean = fft.ifft2(fft.fft2(sky) * spectrum) / coarse.sum()
        with_mean = coarse * with_mean[: coarse.shape[0], : coarse.shape[1]]
        of_mean = with_mean.sum() / coarse.sum()
        removed = spectrum[on_grid].conj() * fft.fft2(with_mean - of_mean * coarse / 2)
        power = fft.fft2(overlap * sky)[on_grid] - removed - np.roll(removed[::-1, ::-1], 1, (0, 1))
        if spin:
            power *= np.conj(_harmonic(waves, spin))
        elif sky[0, 0]:
            matrix[:, column] *= 1 - (of_mean / sky[0, 0]).real
        sums = deposit(place, scale * power.real.ravel(), len(ell))
        matrix[exact, column] = sums[exact] / counts[exact]
    return matrix


def shrink(image: Floats, side: int) -> Floats:
    """Average an image onto equal pixels, at most `side` of them along each axis."""
    from scipy import sparse

    for _ in range(2):
        size = len(image)
        if size > side:
            cuts = np.union1d(np.arange(size + 1) * side, np.arange(side + 1) * size)
            overlaps = np.diff(cuts) / size, (cuts[:-1] // size, cuts[:-1] // side)
            image = sparse.csr_array(overlaps, shape=(side, size)) @ image
        image = image.T
    return image.astype(float)


def _correlation(
    ell: Floats, node: int, shape: tuple[int, int], pixel: Floats, periodic: bool, *, spin: int
) -> Floats | Complexes:
    """The correlation function of a spectrum that is 1 at one node and 0 at the others."""
    from scipy import fft, special
    from scipy.interpolate import CubicSpline

    hat = np.arange(len(ell)) == node
    if periodic:
        waves = _plane(shape, 2 * np.pi / (pixel * shape))
        power = np.interp(np.abs(waves), ell, hat) * _harmonic(waves, spin)
        return fft.ifft2(power) / pixel.prod()
    lags = _plane(shape, pixel)
    distance = np.abs(lags)
    table = np.linspace(0, distance.max(), 768)
    k = np.linspace(ell[node - 1] if node else 0, ell[node + 1], 9)
    phase = np.outer(table, k[1:-1])
    bessel = (-1) ** (spin // 2) * special.jv(spin, phase) if spin else special.j0(phase)
    radial = bessel @ (np.interp(k, ell, hat) * k)[1:-1] * (k[1] - k[0]) / (2 * np.pi)
    # The kinks of a linear interpolation would put power at high l, more than a beam leaves there.
    return CubicSpline(table, radial)(distance) * _harmonic(lags, spin)


def _plane(shape: tuple[int, ...], steps: Floats) -> Complexes:
    """x + i y on a grid in the order of the FFT."""
    y, x = (np.fft.fftfreq(n) * n * step for n, step in zip(shape, steps, strict=True))
    return x + 1j * y[:, None]


def _harmonic(points: Complexes, spin: int) -> Complexes | float:
    """exp(i spin angle), which for a spin is 0 at the origin."""
    return (points / np.where(points == 0, 1, np.abs(points))) ** spin if spin else 1.0


def deposit(place: Floats, amounts: Floats, size: int) -> Floats:
    """Share amounts between the two whole places on either side."""
    lower = np.minimum(place.astype(np.int64), size - 2)
    upper_share = amounts * (place - lower)
    total = np.zeros(size)
    total += np.bincount(lower, amounts - upper_share, size)
    total += np.bincount(lower + 1, upper_share, size)
    return total
