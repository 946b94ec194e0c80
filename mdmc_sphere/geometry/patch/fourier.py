"""Sums and products of the Fourier modes of a flat patch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats, Ints
from mdmc_sphere.geometry.base import Modes, Shells
from mdmc_sphere.threads import slices

_SHELLS_AT_ONCE = 128


def wave_vectors(shape: tuple[int, int], pixel_rad: tuple[float, float]) -> tuple[Floats, Floats]:
    """Return l_y and l_x on the grid of `numpy.fft.rfft2`, each (ny, nx // 2 + 1)."""
    lx, ly = np.meshgrid(
        2 * np.pi * np.fft.rfftfreq(shape[1], pixel_rad[1]),
        2 * np.pi * np.fft.fftfreq(shape[0], pixel_rad[0]),
    )
    if shape[1] % 2 == 0:
        # The Nyquist column holds both members of each conjugate pair. Giving them opposite
        # vectors keeps E and B real fields.
        lx[ly[:, -1] < 0, -1] *= -1
    return ly, lx


@dataclass(frozen=True, eq=False)
class FourierLayout:
    """Modes of the half plane in order of floor(|l|), so that a lower lmax is a prefix.

    Attributes
    ----------
    index : (size,)
        Each mode's place in the flattened output of `numpy.fft.rfft2`.
    shell : (size,)
        Each mode's shell.
    weight : (size,)
        The points of the full plane that a mode stands for: 2, or 1 if its conjugate is held too.
    window : (size,)
        Each mode's pixel window, which depends on direction.
    bounds : (S + 1,)
        Where each shell starts.
    shell_window : (S,)
        The window that leaves white noise as it is when it takes the place of `window`.
    """

    shape: tuple[int, int]
    index: Ints
    shell: Ints
    weight: Floats
    window: Floats
    bounds: Ints
    shells: Shells
    shell_window: Floats

    @property
    def size(self) -> int:
        """The length of the array."""
        return len(self.index)

    def pixel_window(self, field: str) -> Floats:
        """Return the pixel window of each shell, which is the same for every field."""
        return self.shell_window

    def sum_products(self, modes: Sequence[Modes], nthreads: int) -> Floats:
        """Sum the products of channels over each shell, with the shell's window on every mode."""
        total = np.empty((len(self.shell_window), len(modes), len(modes)))
        for group in slices(len(total), _SHELLS_AT_ONCE):
            bounds = self.bounds[group.start : group.stop + 1]
            part = slice(bounds[0], bounds[-1])
            plain = np.sqrt(self.weight[part])
            evened = plain * self.shell_window[self.shell[part]] / self.window[part]
            block = np.zeros((len(modes), len(plain)), complex)
            for row, each in zip(block, modes, strict=True):
                values = each.values[part]
                row[: len(values)] = (
                    values * (evened if each.pixel_window else plain)[: len(values)]
                )
            reals = block.view(float)
            edges = (2 * (bounds - bounds[0])).tolist()
            for matrix, start, stop in zip(total[group], edges[:-1], edges[1:], strict=True):
                shell = reals[:, start:stop]
                np.matmul(shell, shell.T, out=matrix)
        return total

    def accumulate(self, total: Modes, term: Modes, factor: Floats) -> None:
        """Add `factor` (by shell) times `term` to `total`, exchanging their pixel windows."""
        size = self.bounds[len(factor)]
        scale = factor[self.shell[:size]]
        if total.pixel_window and not term.pixel_window:
            scale *= self.window[:size]
        elif term.pixel_window and not total.pixel_window:
            scale /= self.window[:size]
        total.values[:size] += scale.astype(total.values.real.dtype) * term.values[:size]

    def draw(self, amplitude: Floats, rng: np.random.Generator) -> Complexes:
        """Draw the modes of a real Gaussian field with the given rms in each shell."""
        white = np.fft.rfft2(rng.standard_normal(self.shape), norm="ortho")
        return white.ravel()[self.index] * amplitude[self.shell]


def fourier_layout(
    shape: tuple[int, int], pixel_rad: tuple[float, float], lmax: int
) -> FourierLayout:
    """Return the layout of the modes with floor(|l|) <= lmax."""
    whole, floors = _whole_plane(shape, pixel_rad)
    n_shells = int(np.searchsorted(floors, lmax, side="right"))
    size = whole.bounds[n_shells]
    return FourierLayout(
        shape,
        whole.index[:size],
        whole.shell[:size],
        whole.weight[:size],
        whole.window[:size],
        whole.bounds[: n_shells + 1],
        Shells(whole.shells.ell[:n_shells], whole.shells.count[:n_shells]),
        whole.shell_window[:n_shells],
    )


@lru_cache(maxsize=4)
def _whole_plane(
    shape: tuple[int, int], pixel_rad: tuple[float, float]
) -> tuple[FourierLayout, Ints]:
    """The layout of every mode, and floor(|l|) of each shell."""
    ly, lx = wave_vectors(shape, pixel_rad)
    window = np.sinc(ly[:, :1] * pixel_rad[0] / (2 * np.pi)) * np.sinc(
        lx[:1] * pixel_rad[1] / (2 * np.pi)
    )
    weight = np.ones(ly.shape)
    weight[:, 1 : (shape[1] + 1) // 2] = 2

    # Round patch sizes put modes on whole multipoles: rounding error must not pick their shell.
    ell = np.hypot(ly, lx).ravel()
    floor = (ell * (1 + 1e-10)).astype(np.int64)
    index = np.argsort(floor, kind="stable")
    ell, floor = ell[index], floor[index]
    weight, window = weight.ravel()[index], window.ravel()[index]
    starts = np.flatnonzero(np.diff(floor, prepend=-1))
    bounds = np.append(starts, len(floor))

    count = np.add.reduceat(weight, starts)
    mean_ell = np.maximum(np.add.reduceat(weight * ell, starts) / count, floor[starts])
    shell_window = np.sqrt(count / np.add.reduceat(weight / window**2, starts))
    shell = np.repeat(np.arange(len(starts)), np.diff(bounds))
    for shared in (index, shell, weight, window, bounds, mean_ell, count, shell_window):
        shared.flags.writeable = False
    shells = Shells(mean_ell, count)
    layout = FourierLayout(shape, index, shell, weight, window, bounds, shells, shell_window)
    return layout, floor[starts]
