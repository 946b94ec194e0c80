"""Mode coupling on a flat patch.

Weights convolve the sky's power with their own. Bands are rings, so only the ring average of the
weights' power matters, and the coupling is a small matrix among tabulated multipoles, however
many pixels there are. Unless the patch is periodic, the sky has power between the points of the
Fourier grid, and on scales larger than the patch. On pixels, the Fourier plane is a torus:
what leaks out past one Nyquist frequency comes in at the opposite one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.geometry.base import Modes, Transform
from mdmc_sphere.geometry.coupling import Combination, Footprint, resolution
from mdmc_sphere.geometry.patch.large_scale_coupling import deposit, shrink, with_large_scales
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.threads import count_threads, slices

_SPINS = {"T": 0, "E+B": 0, "TE": 2, "E-B": 4}
_ANGLES = 24  # wave vectors that stand for each ring of the weights' power
_SHUFFLE = 7 * np.arange(_ANGLES) % _ANGLES
_SECTORS = 96
_GOLDEN = (5**0.5 - 1) / 2
_NEAR_CORNER = 0.9  # of its multipole, past which too few modes are left to sample
_NODES = 400  # over the whole range of multipoles; there are more at low l
_FOOTPRINT_SIDE = 768  # pixels; finer structure couples modes further apart than a band is wide


@dataclass(frozen=True, eq=False)
class PatchCoupling:
    """A `Coupling` for spectra that are linear between the multipoles `ell`.

    Attributes
    ----------
    matrix
        Returns M, (N, N), for a spin. It includes the removal of the maps' means.
    """

    ell: Floats
    mean_square: float
    resolution: float
    footprint: Footprint
    matrix: Callable[[int], Floats]
    lowest: float
    discrete: bool = False
    has_offsets: bool = False

    def spread(self, spectra: Floats, combination: Combination) -> Floats:
        """Return M times `spectra`, (N, K)."""
        return self.matrix(_SPINS.get(combination, 0)) @ spectra

    def gather(self, weights: Floats, combination: Combination) -> Floats:
        """Return the transpose of M times `weights`, (N, K)."""
        return self.matrix(_SPINS.get(combination, 0)).T @ weights

    def without_offsets(self) -> PatchCoupling:
        """Return this coupling, which counts on the means being gone."""
        return self


def patch_coupling(patch: Patch, weights: Floats, nthreads: int | None) -> PatchCoupling:
    """Prepare the coupling of weights on a patch."""
    ell = _nodes(patch)
    rings, power = _ring_power(weights, patch, nthreads)
    averaged = _matrices(patch, ell, rings, power)

    @cache
    def matrix(spin: int) -> Floats:
        return with_large_scales(averaged[spin // 2], ell, weights, patch, spin=spin)

    slopes = [(np.roll(weights, 1, axis) - weights) / patch.pixel_rad[axis] for axis in (0, 1)]
    footprint = patch_footprint(patch, [weights**2, np.hypot(*slopes) ** 2])
    mean_square = float(np.square(weights).mean(dtype=float))
    finest = _resolution(patch, rings, power)
    return PatchCoupling(ell, mean_square, finest, footprint, matrix, _fundamental(patch) / 2)


def pure_coupling(
    patch: Patch, weights: Modes, footprint: Footprint, nthreads: int | None
) -> PatchCoupling:
    """Prepare the coupling of pure B by weights that have no modes but these.

    It is that of a scalar whose spectrum is l^4 C_l, so the largest scales need no special care.
    """
    [values] = patch.to_maps(weights.values[None], weights.lmax, Transform(nthreads=nthreads))
    ell = _nodes(patch)
    rings, power = _ring_power(values, patch, nthreads)
    held = abs(rings[:, 0]) <= weights.lmax
    matrix = _matrices(patch, ell, rings[held], power[held])[0] * (ell / ell[:, None]) ** 4
    mean_square, finest = float(np.mean(values**2)), _resolution(patch, rings, power)
    lowest = _fundamental(patch) / 2
    return PatchCoupling(ell, mean_square, finest, footprint, lambda spin: matrix, lowest)


def _fundamental(patch: Patch) -> float:
    return float(2 * np.pi / np.multiply(patch.shape, patch.pixel_rad).max())


def _resolution(patch: Patch, rings: Complexes, power: Floats) -> float:
    from scipy.special import j0

    fundamental = _fundamental(patch)
    separation = np.geomspace(max(patch.pixel_rad), 2 * np.pi / fundamental, 300)
    overlap = j0(np.outer(separation, abs(rings[:, 0]))) @ power
    return max(resolution(separation, overlap, max(patch.pixel_rad)), 1.5 * fundamental)


def _nodes(patch: Patch) -> Floats:
    finest, last = _fundamental(patch) / 6, 1.1 * patch.lmax + 2 * _fundamental(patch)
    nodes = [finest / 2]
    while nodes[-1] < last:
        nodes.append(nodes[-1] + max(finest, min(nodes[-1] / 60, last / _NODES)))
    return np.array(nodes)


def _ring_power(values: Floats, patch: Patch, nthreads: int | None) -> tuple[Complexes, Floats]:
    """Wave vectors that sample each of many rings evenly in power, and each ring's share of it."""
    from scipy import fft

    edges = _nodes(patch)
    # Padding keeps opposite edges apart.
    ny, nx = (n if patch.periodic else fft.next_fast_len(2 * n, True) for n in patch.shape)
    workers = count_threads(nthreads)
    half = fft.rfft(values, nx, axis=1, workers=workers)
    ly = 2 * np.pi * fft.fftfreq(ny, patch.pixel_rad[0])[:, None]
    lx = 2 * np.pi * fft.rfftfreq(nx, patch.pixel_rad[1])
    copies = np.ones(len(lx))
    copies[1 : (nx + 1) // 2] = 2
    power, moment = np.zeros((len(edges) + 1, _SECTORS)), np.zeros(len(edges) + 1)
    for part in slices(len(lx), 128):
        modes = fft.fft(half[:, part], ny, axis=0, workers=workers)
        # Along l_y the rings change slowly, which makes the search fast.
        share = (np.abs(modes) ** 2 * copies[part]).T.ravel()
        squared = (ly**2 + lx[part] ** 2).T.ravel()
        ring = np.searchsorted(edges**2, squared)
        angle = np.arctan2(lx[part], ly, dtype=np.float32).T.ravel()
        sector = np.minimum((angle * (_SECTORS / np.pi)).astype(np.int64), _SECTORS - 1)
        power += np.bincount(ring * _SECTORS + sector, share, power.size).reshape(power.shape)
        moment += np.bincount(ring, share * squared, len(power))
    used = power.any(axis=1)
    below = np.cumsum(power[used], axis=1)
    total, evenly = below[:, -1:], (np.arange(_ANGLES) + 0.5) / _ANGLES
    sector = np.count_nonzero(below[:, None] < (total * evenly)[..., None], axis=2)
    direction = np.exp(1j * np.pi * (0.5 - (sector + 0.5) / _SECTORS))
    return np.sqrt(moment[used, None] / total) * direction, total.ravel() / total.sum()


def _matrices(patch: Patch, ell: Floats, steps: Complexes, power: Floats) -> Floats:
    """Average a spectrum over l + L, for each wave vector L of the weights: spins 0, 2 and 4."""
    n, (high, wide) = len(ell), np.pi / np.array(patch.pixel_rad)
    evenly = (np.arange(_ANGLES) + 0.5) / _ANGLES
    sides = (-1) ** np.add.outer(np.arange(len(steps)), np.arange(_ANGLES))
    # l takes evenly spaced angles to L, on either side, unless its ring has only four arcs.
    direction = np.exp(1j * (np.angle(steps) + np.pi * evenly[_SHUFFLE] * sides))
    quarter, along = np.divmod(4 * (np.arange(steps.size).reshape(steps.shape) * _GOLDEN % 1), 1)
    share = np.repeat(power, _ANGLES) / _ANGLES
    matrices = np.zeros((3, n, n))
    for row, (centre, first, arc) in enumerate(zip(ell, *_arcs(ell, high, wide), strict=True)):
        if arc < np.pi / 2:
            direction = np.exp(
                1j * (np.pi * (quarter // 2) + (-1) ** quarter * (first + arc * along))
            )
        source = centre * direction + steps
        source -= 2 * wide * np.rint(source.real / (2 * wide))
        source.imag -= 2 * high * np.rint(source.imag / (2 * high))
        source = (source * direction.conj()).ravel()
        length = np.abs(source) + 1e-9
        place = np.interp(length, ell, np.arange(n))
        turn = 2 * (source.real / length) ** 2 - 1  # the cosine of twice the angle to l
        matrices[:, row] = [deposit(place, share * each, n) for each in (1, turn, 2 * turn**2 - 1)]

    # A few directions would miss the small, bright centre of the Fourier plane. Seen from the
    # centre, the same coupling is well sampled, and it is symmetric mode by mode.
    area = ell * np.gradient(ell) * _arcs(ell, high, wide)[1]
    rows = np.minimum(np.arange(n), np.searchsorted(ell, _NEAR_CORNER * np.hypot(high, wide)))
    mirrored = matrices.swapaxes(1, 2)[:, rows] * area / area[rows, None]
    return np.where(ell < 0.7 * ell[rows, None], mirrored, matrices)


def _arcs(ell: Floats, high: float, wide: float) -> tuple[Floats, Floats]:
    """Where a quarter of each ring enters the Fourier plane, and the angle that lies within it."""
    first = np.arccos(np.minimum(wide / ell.clip(min=wide), 1))
    return first, np.maximum(np.arcsin(high / ell.clip(min=high)) - first, 0)


def patch_footprint(patch: Patch, patterns: Iterable[Floats]) -> Footprint:
    """Correlate patterns of power around the torus, as sums over the Fourier grid do."""
    images = [shrink(each, _FOOTPRINT_SIDE) for each in patterns]
    shape = images[0].shape
    pixel = np.multiply(patch.shape, patch.pixel_rad) / shape
    dy, dx = (np.fft.fftfreq(n) * n * side for n, side in zip(shape, pixel, strict=True))
    distance = np.hypot(dy[:, None], dx).ravel()
    ring = np.rint(distance / pixel.min()).astype(np.int64)
    count = np.bincount(ring)

    def ring_means(image: Floats) -> Floats:
        return np.bincount(ring, image.ravel())[count > 0] / count[count > 0]

    separation = np.append(ring_means(distance), distance.max() + pixel.min())
    modes = [np.fft.rfft2(each) / (each.sum() or 1) for each in images]
    correlation = np.ones((len(modes), len(modes), len(separation)))
    for i, j in zip(*np.triu_indices(len(modes)), strict=True):
        image = np.fft.irfft2(modes[i] * modes[j].conj(), shape, norm="forward")
        correlation[i, j, :-1] = correlation[j, i, :-1] = ring_means(image)
    return Footprint(separation, correlation, _fundamental(patch) / 4)
