"""Spectral matrices: all that the fit knows of the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.limits import check_limit
from mdmc_sphere.quantities import plain_arguments

_ASYMMETRY = 1e-5  # in units of a correlation coefficient; float32 sums stay below it
_ROUNDING = 1e-14  # eigenvalues this far below the largest are lost to it


@plain_arguments()
@dataclass(frozen=True, eq=False, init=False, repr=False)
class SpectralMatrices:
    """Band averages of the auto- and cross-spectra of D channels in Q bands, for one field.

    Only the first two arguments are needed. `measure_spectra` fills the rest.

    Parameters
    ----------
    matrices : (Q, D, D)
        Band averages of C_l, free of beams and of mode coupling.
    n_modes : (Q,)
        Real modes in each band: the sum of 2l + 1, lessened by band weights and the mask.
    channels : D names
        "0", "1", ... by default.
    edges : (Q + 1,), optional
        Band q holds ``edges[q] <= l < edges[q + 1]``.
    ell : (Q,), optional
        Weighted band centres; by default the middles of `edges`.
    active : (Q, D) bool
        Whether a channel is present in a band. Entries of absent ones are stored as 0.
    white : (Q, D)
        What white noise of unit C_l in a map adds to the diagonal; 1 by default.
    leakage : (Q, D, D), optional
        Power that a mask carried in from other bands, or between E and B. It has been taken out
        of `matrices`, but still adds variance. It is raised where a few bright modes are
        its source. It is positive, and so is ``matrices + leakage``.
    shift, tilt : (Q, D, D) and (Q, K, D, D), optional
        How the matrices vary among a band's modes, each weighted by its share of the variance:
        the offset of their mean from `observed`, and K orthonormal moments about that mean.
        See `variance_terms`.
    noise_pattern : (Q, K, D), optional
        With uneven depth, the factor on each channel's noise in the first of `variance_terms`, and
        in further ones. A fit tells the noise from the sky, and then puts this into those terms.
    correlation : (Q, Q), optional
        The correlation between bands that a mask brings.
    windows, window_ell : (Q, S) and (S,), optional
        Bandpower windows: the expected bandpowers of a spectrum are ``windows @ C(window_ell)``.
    pair_windows : (Q, D, D, S), optional
        Windows that differ between pairs of channels. Spectrum shapes pass through these, and
        `windows` is by default their mean.
    covariance, fiducial : (Q P, Q P) and (Q, D, D), optional
        A released covariance of the P = D (D + 1) / 2 upper-triangle entries, band after band,
        and the matrices for which it was worked out.
    weighting : "flat" or "l(l+1)"
        The weight that each mode had in its band's average.
    differences : SpectralMatrices, any number
        The maps' noise, as the differences between their splits measure it. Each holds some of
        the channels, by name, with their correlations, and its `n_modes` counts every difference.
    has_gaps : bool
        Whether a band may have no channel, as in `differences` of channels that end early.

    Examples
    --------
    >>> spectra = SpectralMatrices([[[2.0, 1.0], [1.0, 3.0]]], [21], edges=[10, 11])
    >>> spectra.n_bands, spectra.channels
    (1, ('0', '1'))
    >>> spectra.average(lambda ell: 1 / ell)
    array([0.1])
    """

    matrices: Floats
    n_modes: Floats
    channels: tuple[str, ...]
    edges: Ints | None
    ell: Floats | None
    active: Bools
    white: Floats
    leakage: Floats | None
    shift: Floats | None
    tilt: Floats | None
    correlation: Floats | None
    windows: Floats | None
    window_ell: Floats | None
    weighting: str
    differences: tuple[SpectralMatrices, ...] = ()
    noise_pattern: Floats | None = None
    pair_windows: Floats | None = None
    covariance: Floats | None = None
    fiducial: Floats | None = None
    has_gaps: bool = False

    def __init__(
        self,
        matrices: ArrayLike,
        n_modes: ArrayLike,
        *,
        channels: Sequence[str] | None = None,
        edges: ArrayLike | None = None,
        ell: ArrayLike | None = None,
        active: ArrayLike | None = None,
        white: ArrayLike | None = None,
        leakage: ArrayLike | None = None,
        shift: ArrayLike | None = None,
        tilt: ArrayLike | None = None,
        noise_pattern: ArrayLike | None = None,
        correlation: ArrayLike | None = None,
        windows: ArrayLike | None = None,
        window_ell: ArrayLike | None = None,
        weighting: str = "flat",
        differences: Sequence[SpectralMatrices] = (),
        pair_windows: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        fiducial: ArrayLike | None = None,
        has_gaps: bool = False,
    ) -> None:
        if weighting not in ("flat", "l(l+1)"):
            raise InputError(f'`weighting` is {weighting!r}. Use "flat" or "l(l+1)".')
        shape = np.shape(matrices)
        if len(shape) != 3 or shape[1] != shape[2] or 0 in shape:
            raise InputError(
                f"`matrices` has the shape {shape}. Give (bands, channels, channels); "
                "for one band, add an axis in front."
            )
        q, d = shape[:2]
        check_limit("bands", q, source="matrices")
        check_limit("channels", d, source="matrices")
        present = np.ones((q, d), bool) if active is None else _array("active", active, (q, d)) != 0
        pairs = present[:, :, None] & present[:, None, :]
        values: dict[str, Any] = dict.fromkeys(field.name for field in fields(self))
        values.update(
            matrices=_symmetric(_array("matrices", matrices, shape, pairs)),
            n_modes=_array("n_modes", n_modes, (q,)),
            channels=tuple(map(str, range(d) if channels is None else channels)),
            active=present,
            weighting=weighting,
            differences=tuple(differences),
            has_gaps=has_gaps,
            white=np.ones((q, d)) if white is None else _array("white", white, (q, d), present),
        )
        values["white"][~present] = 1.0
        if edges is not None:
            values["edges"] = checked_edges(_array("edges", edges, (q + 1,)))
            values["ell"] = (values["edges"][:-1] + values["edges"][1:] - 1) / 2
        if ell is not None:
            values["ell"] = _array("ell", ell, (q,))
        if leakage is not None:
            values["leakage"] = _array("leakage", leakage, shape, pairs)
        if shift is not None:
            values["shift"] = _array("shift", shift, shape, pairs)
        if tilt is not None:
            values["tilt"] = _array("tilt", tilt, (q, None, d, d), pairs[:, None])
        if noise_pattern is not None:
            values["noise_pattern"] = _array("noise_pattern", noise_pattern, (q, None, d))
        if correlation is not None:
            values["correlation"] = _array("correlation", correlation, (q, q))
        if covariance is not None:
            values["covariance"] = _array("covariance", covariance, (q * d * (d + 1) // 2,) * 2)
        if fiducial is not None:
            values["fiducial"] = _array("fiducial", fiducial, shape, pairs)
        if pair_windows is not None:
            own = _array("pair_windows", pair_windows, (q, d, d, None), pairs[..., None])
            if not np.allclose(own, own.swapaxes(1, 2), rtol=1e-6, atol=0):
                raise InputError("`pair_windows` must be the same for both orders of a pair.")
            values["pair_windows"] = _array(
                "pair_windows", own, (q, d, d, np.asarray(window_ell).size)
            )
            if windows is None:
                windows = own.sum(axis=(1, 2)) / np.maximum(pairs.sum(axis=(1, 2)), 1)[:, None]
        if (windows is None) != (window_ell is None):
            raise InputError("`windows` and `window_ell` go together. Give both or neither.")
        if windows is not None and window_ell is not None:
            values["window_ell"] = _array("window_ell", window_ell, (None,))
            values["windows"] = _array("windows", windows, (q, len(values["window_ell"])))
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)
        self._check()

    def _check(self) -> None:
        if len(self.channels) != self.n_channels or len(set(self.channels)) != self.n_channels:
            raise InputError(
                f"`channels` must be {self.n_channels} different names, not {self.channels}."
            )
        for name in ("n_modes", "white"):
            if (getattr(self, name) <= 0).any():
                raise InputError(f"`{name}` must be positive in every band.")
        if not (self.has_gaps or self.active.any(axis=1).all()):
            band = int(np.argmin(self.active.any(axis=1)))
            raise InputError(f"`active` leaves band {band} with no channel. Leave that band out.")
        unused = list(self.channels)
        for each in self.differences:
            is_alike = isinstance(each, SpectralMatrices) and each.n_bands == self.n_bands
            if not is_alike or not set(each.channels) <= set(unused):
                raise InputError(
                    "`differences` must be SpectralMatrices with the same bands, each of other "
                    f"channels among {self.channels}."
                )
            unused = [name for name in unused if name not in each.channels]

    def __repr__(self) -> str:
        parts = [f"channels={list(self.channels)}", f"n_bands={self.n_bands}"]
        if self.edges is not None:
            parts.append(f"l={self.edges[0]}-{self.edges[-1] - 1}")
        parts.append(f"n_modes={self.n_modes.min():.0f}-{self.n_modes.max():.0f}")
        held = [key for key in ("windows", "leakage", "covariance") if vars(self)[key] is not None]
        if held := held + ["differences"] * bool(self.differences):
            parts.append(f"with {', '.join(held)}")
        return f"SpectralMatrices({', '.join(parts)})"

    @property
    def n_bands(self) -> int:
        return self.matrices.shape[0]

    @property
    def n_channels(self) -> int:
        return self.matrices.shape[1]

    @property
    def observed(self) -> Floats:
        """(Q, D, D): the matrices with their leakage, which is about what sets their variance."""
        return self.matrices if self.leakage is None else self.matrices + self.leakage

    @property
    def noise_modes(self) -> Floats:
        """(Q, D): the modes of each channel's noise, which under uneven depth are not the sky's."""
        pattern = (
            np.ones((1, 1, self.n_channels)) if self.noise_pattern is None else self.noise_pattern
        )
        return self.n_modes[:, None] / np.sum(pattern**2, axis=1)

    @cached_property
    def effective_modes(self) -> Floats:
        """(Q,): `n_modes` over the mean change that `shift` and `tilt` make to the variance."""
        if self.shift is None and self.tilt is None:
            return self.n_modes
        whiten = whitening(self.observed)[:, None]
        terms = whiten @ self.variance_terms(self.observed) @ whiten.swapaxes(-1, -2)
        # Averaged over an orthonormal basis of the d (d + 1) / 2 symmetric matrices G.
        total = (np.trace(terms, axis1=2, axis2=3) ** 2 + (terms**2).sum(axis=(2, 3))).sum(axis=1)
        rank = whiten[:, 0].any(axis=2).sum(axis=1)
        return self.n_modes * np.where(rank > 0, rank * (rank + 1), 1) / np.where(rank, total, 1)

    def variance_terms(self, expected: Floats) -> Floats:
        """Return the T_k in ``Var tr(G R_hat) = 2 / n_modes * sum_k tr(G T_k G T_k)``.

        Parameters
        ----------
        expected : (Q, D, D)
            A model of `observed`, so with the leakage.

        Returns
        -------
        (Q, K + 1, D, D)
            Without `shift` and `tilt`, just `expected`: the variance of a Wishart matrix.
        """
        if self.shift is None and self.tilt is None:
            return expected[:, None]
        shift = np.zeros_like(expected) if self.shift is None else self.shift
        measured = shift[:, None]
        if self.tilt is not None:
            measured = np.concatenate([measured, self.tilt], axis=1)
        # The map that takes `observed` to `expected` carries the measured terms along, so that
        # the variance stays positive however badly the model fits.
        whiten = whitening(self.observed)
        values, vectors = np.linalg.eigh(whiten @ expected @ whiten.swapaxes(1, 2))
        resolved = values > _ROUNDING * values[:, -1:]
        roots = resolved / np.sqrt(np.where(resolved, values, 1.0))
        inverse_root = (vectors * roots[:, None]) @ vectors.swapaxes(1, 2)
        carry = (expected @ whiten.swapaxes(1, 2) @ inverse_root)[:, None]
        measured = whiten[:, None] @ measured @ whiten.swapaxes(1, 2)[:, None]
        terms = carry @ measured @ carry.swapaxes(2, 3)
        terms[:, 0] += expected
        return terms

    def band_windows(self) -> tuple[Floats, Floats]:
        """Multipoles, (S,), and windows, (Q, S); by default those of `weighting` on the sphere."""
        if self.windows is not None and self.window_ell is not None:
            return self.window_ell, self.windows
        if self.edges is None:
            raise InputError(
                "These spectral matrices do not know their multipoles. Give them `edges`, or "
                "give the spectrum as one value for each band."
            )
        ell = np.arange(self.edges[0], self.edges[-1], dtype=np.float64)
        inside = (self.edges[:-1, None] <= ell) & (ell < self.edges[1:, None])
        weight = (2 * ell + 1) * (ell * (ell + 1) if self.weighting == "l(l+1)" else 1)
        return ell, inside * weight / (inside @ weight)[:, None]

    def average(self, cl: ArrayLike | Callable[[Floats], ArrayLike]) -> Floats:
        """(Q,): the bandpowers expected of a spectrum, given by l from 0 or as a function of l."""
        ell, windows = self.band_windows()
        used = windows.any(axis=0)
        ell, windows = ell[used], windows[:, used]
        if callable(cl):
            return windows @ np.broadcast_to(np.asarray(cl(ell), dtype=np.float64), ell.shape)
        table = np.asarray(cl, dtype=np.float64)
        needed = int(ell[-1]) if self.edges is None else int(self.edges[-1]) - 1
        if table.ndim != 1 or len(table) <= needed:
            raise InputError(
                f"The spectrum has the shape {table.shape}, but the bands need one C_l for each l "
                f"from 0 to {needed}. Give a longer spectrum, or end the bands sooner."
            )
        return windows @ np.interp(ell, np.arange(len(table)), table)


def whitening(matrices: Floats) -> Floats:
    """(..., D, D): W with W R W' the identity on the range of R, whatever the channels' units."""
    power = np.diagonal(matrices, axis1=-2, axis2=-1)
    scale = (power > 0) / np.sqrt(np.where(power > 0, power, 1.0))
    values, vectors = np.linalg.eigh(matrices * scale[..., :, None] * scale[..., None, :])
    resolved = values > _ROUNDING * values[..., -1:]
    roots = resolved / np.sqrt(np.where(resolved, values, 1.0))
    return roots[..., :, None] * vectors.swapaxes(-1, -2) * scale[..., None, :]


def positive_part(matrices: Floats, reference: Floats) -> Floats:
    """Keep the directions in which symmetric matrices are positive, relative to `reference`."""
    whiten = whitening(reference)
    values, vectors = np.linalg.eigh(whiten @ matrices @ whiten.swapaxes(-1, -2))
    directions = reference @ whiten.swapaxes(-1, -2) @ vectors
    return (directions * np.maximum(values, 0)[..., None, :]) @ directions.swapaxes(-1, -2)


def checked_edges(edges: ArrayLike) -> Ints:
    """Band edges as integers, or an InputError that says what is wrong with them."""
    values = _array("edges", edges, (None,))
    if len(values) < 2:
        raise InputError("`edges` needs two multipoles or more: edges[q] <= l < edges[q + 1].")
    check_limit("bands", len(values) - 1, source="edges")
    check_limit("lmax", values.max() - 1, source="edges")
    if (values != np.round(values)).any() or values.min() < 0:
        raise InputError("`edges` must be whole multipoles, 0 or above.")
    if (np.diff(values) <= 0).any():
        at = int(np.argmax(np.diff(values) <= 0))
        raise InputError(f"`edges` must rise, but {values[at + 1]:g} follows {values[at]:g}.")
    return values.astype(np.int64)


def _array(
    name: str, values: ArrayLike, shape: tuple[int | None, ...], used: Bools | None = None
) -> Floats:
    """A finite float64 copy of the given shape (None: any length), 0 outside `used`."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be an array of real numbers: {error}.") from error
    if array.ndim != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        needed = str(shape).replace("None", "any")
        raise InputError(f"`{name}` has the shape {array.shape}, but {needed} is needed.")
    if used is not None:
        array = np.where(used, array, 0.0)
    if not np.isfinite(array).all():
        mend = "" if used is None else " Mark channels that a band lacks with `active`."
        raise InputError(f"`{name}` holds NaN or infinite values.{mend}")
    return array


def _symmetric(matrices: Floats) -> Floats:
    rms = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    scale = np.maximum(rms[:, :, None] * rms[:, None, :], np.abs(matrices))
    uneven = np.abs(matrices - matrices.swapaxes(1, 2)) > _ASYMMETRY * scale
    if uneven.any():
        raise InputError(
            f"`matrices` is not symmetric in band {np.argwhere(uneven)[0, 0]}. "
            "The axes must be (bands, channels, channels)."
        )
    return (matrices + matrices.swapaxes(1, 2)) / 2
