"""Mode coupling on a flat patch.

Weights convolve the sky's power with their own. Bands are rings, so only the ring average of the
weights' power matters, and the coupling is a small matrix among tabulated multipoles, however
many pixels there are. Unless the patch is periodic, the sky has power between the points of the
Fourier grid, and on scales larger than the patch.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.geometry.coupling import LEAST_OVERLAP, Combination, Footprint
from mdmc_sphere.geometry.patch.large_scale_coupling import deposit, shrink, with_large_scales
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.threads import count_threads, slices

_ANGLES = 24  # directions of the weights' wave vector, over half a turn
_NODES = 400  # over the whole range of multipoles; there are more at low l
_FOOTPRINT_SIDE = 768  # pixels; finer structure couples modes further apart than a band is wide


@dataclass(frozen=True, eq=False)
class PatchCoupling:
    """A `Coupling` for spectra that are linear between the multipoles `ell`.

    Attributes
    ----------
    matrices
        M, (N, N), for each combination of fields. It includes the removal of the maps' means.
    """

    ell: Floats
    mean_square: float
    resolution: float
    footprint: Footprint
    matrices: dict[Combination, Floats]
    lowest: float
    discrete: bool = False

    def spread(self, spectra: Floats, combination: Combination) -> Floats:
        """Return M times `spectra`, (N, K)."""
        return self.matrices[combination] @ spectra

    def gather(self, weights: Floats, combination: Combination) -> Floats:
        """Return the transpose of M times `weights`, (N, K)."""
        return self.matrices[combination].T @ weights


def patch_coupling(
    patch: Patch, weights: Floats, lmax: int, nthreads: int | None, *, polarised: bool
) -> PatchCoupling:
    """Prepare the coupling of weights on a patch."""
    from scipy.special import j0

    sides = np.multiply(patch.shape, patch.pixel_rad)
    fundamental = 2 * np.pi / sides.max()
    ell = _nodes(fundamental, 1.1 * lmax + 2 * fundamental)
    rings, power = _ring_power(weights, patch, _nodes(fundamental, patch.lmax), nthreads)
    scalar, rotated = _matrices(ell, rings, power)
    scalar = with_large_scales(scalar, ell, weights, patch, spin=False)
    matrices: dict[Combination, Floats] = {"T": scalar, "E+B": scalar}
    if polarised:
        matrices["E-B"] = with_large_scales(rotated, ell, weights, patch, spin=True)

    separation = np.linspace(0, sides.max(), 200)[1:]
    apart = separation[j0(np.outer(separation, rings)) @ power < LEAST_OVERLAP]
    resolution = max(2 * np.pi / apart[0] if apart.size else 0, 1.5 * fundamental)
    mean_square = float(np.square(weights).mean(dtype=float))
    footprint = _footprint(weights, patch, step=fundamental / 4)
    return PatchCoupling(ell, mean_square, resolution, footprint, matrices, fundamental / 2)


def _nodes(fundamental: float, last: float) -> Floats:
    finest = fundamental / 6
    nodes = [finest / 2]
    while nodes[-1] < last:
        nodes.append(nodes[-1] + max(finest, min(nodes[-1] / 60, last / _NODES)))
    return np.array(nodes)


def _ring_power(
    values: Floats, patch: Patch, edges: Floats, nthreads: int | None
) -> tuple[Floats, Floats]:
    """The rms multipole of each ring between `edges`, and its share of the weights' power."""
    from scipy import fft

    # Padding keeps opposite edges apart.
    ny, nx = (n if patch.periodic else fft.next_fast_len(2 * n, True) for n in patch.shape)
    workers = count_threads(nthreads)
    half = fft.rfft(values, nx, axis=1, workers=workers)
    ly = 2 * np.pi * fft.fftfreq(ny, patch.pixel_rad[0])[:, None]
    lx = 2 * np.pi * fft.rfftfreq(nx, patch.pixel_rad[1])
    copies = np.ones(len(lx))
    copies[1 : (nx + 1) // 2] = 2
    power, moment = np.zeros((2, len(edges) + 1))
    for part in slices(len(lx), 128):
        modes = fft.fft(half[:, part], ny, axis=0, workers=workers)
        # Along l_y the rings change slowly, which makes the search fast.
        share = (np.abs(modes) ** 2 * copies[part]).T.ravel()
        squared = (ly**2 + lx[part] ** 2).T.ravel()
        ring = np.searchsorted(edges**2, squared)
        power += np.bincount(ring, share, len(power))
        moment += np.bincount(ring, share * squared, len(power))
    used = power > 0
    return np.sqrt(moment[used] / power[used]), power[used] / power.sum()


def _matrices(ell: Floats, rings: Floats, power: Floats) -> tuple[Floats, Floats]:
    """Average a spectrum over the points l + L, for every wave vector L of the weights."""
    n = len(ell)
    cosine = np.cos((np.arange(_ANGLES) + 0.5) * np.pi / _ANGLES)
    along, across = np.outer(cosine, rings).ravel(), np.outer(1 - cosine**2, rings**2).ravel()
    share = np.tile(power, _ANGLES) / _ANGLES
    matrices = np.zeros((2, n, n))
    for row, centre in enumerate(ell):
        squared = (centre + along) ** 2 + across
        place = np.interp(np.sqrt(squared), ell, np.arange(n))
        sine_squared = across / squared  # of the angle between l and l + L
        turned = share * (1 - 8 * sine_squared * (1 - sine_squared))  # cos(4 angle)
        matrices[:, row] = deposit(place, share, n), deposit(place, turned, n)

    # A few directions would miss the small, bright centre of the Fourier plane. Seen from the
    # centre, the same coupling is well sampled, and it is symmetric mode by mode.
    area = ell * np.gradient(ell)
    far_below = ell[None, :] < 0.7 * ell[:, None]
    far_below[-1] = False  # the last column also holds all that lies beyond it
    mirrored = matrices.swapaxes(1, 2) * area / area[:, None]
    scalar, rotated = np.where(far_below, mirrored, matrices)
    return scalar, rotated


def _footprint(values: Floats, patch: Patch, step: float) -> Footprint:
    """Correlate the patterns around the torus, as sums over the Fourier grid do."""
    slopes = [(np.roll(values, 1, axis) - values) / patch.pixel_rad[axis] for axis in (0, 1)]
    direct, edge = (shrink(each, _FOOTPRINT_SIDE) for each in (values**2, np.hypot(*slopes) ** 2))
    shape = direct.shape
    pixel = np.multiply(patch.shape, patch.pixel_rad) / shape
    dy, dx = (np.fft.fftfreq(n) * n * side for n, side in zip(shape, pixel, strict=True))
    distance = np.hypot(dy[:, None], dx).ravel()
    ring = np.rint(distance / pixel.min()).astype(np.int64)
    count = np.bincount(ring)

    def ring_means(image: Floats) -> Floats:
        return np.bincount(ring, image.ravel())[count > 0] / count[count > 0]

    a, b = (np.fft.rfft2(each) / (each.sum() or 1) for each in (direct, edge))
    products = a * a.conj(), a * b.conj(), b * b.conj()
    same, mixed, edges = (
        np.append(ring_means(np.fft.irfft2(each, shape, norm="forward")), 1.0) for each in products
    )
    separation = np.append(ring_means(distance), distance.max() + pixel.min())
    return Footprint(separation, same, mixed, edges, step)
