"""What removing the fitted monopole and dipole does to the coupling of the lowest multipoles.

On a cut sky the fit also takes part of the next multipoles, and puts more of them at the mask's
edges, where it extrapolates. On a red sky these are the brightest modes, and leak the most.
"""

from __future__ import annotations

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats

_COLUMNS = 14  # source multipoles that are worked out; the others are interpolated
_RESOLVED = 1e-6  # the weights' a_lm may have come from float32


def without_offsets(
    plain: Floats, weights: Complexes, edges: Complexes, lmax: int
) -> tuple[Floats, Floats]:
    """Work out the coupling of maps that lose their offsets.

    Parameters
    ----------
    plain
        A corner of the matrix of maps that keep them. Its last row and column add up to `lmax`.
    weights, edges
        The a_lm of the weights, with a mean square of 1, and of their squared gradient, with a
        mean of 1. Far from its source, a leak goes as the sky's variance under the latter.

    Returns
    -------
    corner, scale
        The new corner, and the factor on the rest of each of its columns.
    """
    import ducc0
    from scipy.interpolate import CubicSpline

    ell = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])
    copies = np.where(np.arange(len(ell)) > lmax, 2.0, 1.0)
    grid = {"spin": 0, "lmax": lmax, "geometry": "GL", "nthreads": 1}

    def on_grid(alm: Complexes) -> Floats:
        return ducc0.sht.synthesis_2d(alm=alm[None], ntheta=lmax + 1, nphi=2 * lmax + 2, **grid)

    def times(image: Floats, alms: Complexes) -> Complexes:
        return np.vstack([ducc0.sht.analysis_2d(map=image * on_grid(a), **grid) for a in alms])

    def products(first: Complexes, second: Complexes) -> Floats:
        return ((first * copies) @ second.conj().T).real

    image, offsets = on_grid(weights), np.zeros((4, len(ell)), complex)
    offsets[range(4), [0, 1, lmax + 1, lmax + 1]] = 1, 1, 0.5**0.5, 0.5**0.5 * 1j
    removed, at_edges = times(image, offsets), times(on_grid(edges), offsets)
    fits = np.linalg.pinv(products(removed, offsets), rcond=_RESOLVED, hermitian=True) @ removed

    rows, last = np.arange(len(plain)), plain.shape[1] - 1
    sources = np.unique(np.rint(np.linspace(2, last, _COLUMNS)).astype(int))
    columns = np.vstack([plain[:, sources], np.ones(len(sources))])
    for column, source in zip(columns.T, sources, strict=True):
        seen = fits * (ell == source)
        of_fit = products(seen, fits)
        change = removed.conj() * (of_fit @ removed - 2 * times(image, seen))
        column[:-1] += np.bincount(ell, copies * change.real.sum(axis=0))[rows] / (2 * rows + 1)
        column[-1] += np.trace(products(of_fit @ offsets - 2 * seen, at_edges)) / (2 * source + 1)
    filled = CubicSpline(sources, columns, axis=1)(np.arange(2, last + 1))
    corner, scale = np.zeros(plain.shape), np.zeros(last + 1)
    corner[:, 2:], scale[2:] = filled[:-1], filled[-1]
    return corner, scale
