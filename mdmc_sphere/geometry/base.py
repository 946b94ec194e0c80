"""Maps, their modes, and what a geometry must offer to turn one into the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from mdmc_sphere.arrays import Complexes, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.units import as_kind_of, scale_between, tidy_unit
from mdmc_sphere.quantities import split_unit, unit_text

FIELDS = ("T", "E", "B")


@dataclass(frozen=True)
class Transform:
    """How maps are turned into modes and back.

    Parameters
    ----------
    backend
        The library for spherical harmonic transforms. Flat patches always use a real FFT.
    precise
        Work in float64 and iterate, at several times the cost.
    nthreads
        Threads for ducc0: by default every available core, up to OMP_NUM_THREADS if that is set.
    """

    backend: Literal["ducc", "healpy"] = "ducc"
    precise: bool = False
    nthreads: int | None = None

    def __post_init__(self) -> None:
        if self.backend not in ("ducc", "healpy"):
            raise InputError(f"transform {self.backend!r} is unknown: use 'ducc' or 'healpy'")
        if self.nthreads is not None and self.nthreads < 0:
            raise InputError(f"nthreads is {self.nthreads}: give a positive number of threads")


DEFAULT_TRANSFORM = Transform()


@dataclass(frozen=True, eq=False)
class Shells:
    """Groups of modes that share a multipole: the sphere's l, or floor(|l|) on a patch.

    Attributes
    ----------
    ell : (S,)
        The mean multipole of each shell, increasing. The shells up to one `lmax` are the first
        of those up to a larger one.
    count : (S,)
        The real modes in each shell.
    """

    ell: Floats
    count: Floats


class Layout(Protocol):
    """How the modes up to some multipole lie in a one-dimensional array."""

    @property
    def size(self) -> int:
        """The length of the array."""

    @property
    def shells(self) -> Shells:
        """The shells that the modes fall into."""

    def pixel_window(self, field: str) -> Floats:
        """Return the pixel window of each shell, (S,)."""

    def sum_products(self, modes: Sequence[Modes], nthreads: int) -> Floats:
        """Sum the products of channels over each shell's real modes, (S, D, D)."""

    def accumulate(self, total: Modes, term: Modes, factor: Floats) -> None:
        """Add `factor` (by shell) times `term` to `total`, exchanging their pixel windows."""

    def draw(self, amplitude: Floats, rng: np.random.Generator) -> Complexes:
        """Draw the modes of a real Gaussian field with the given rms in each shell."""


class Geometry(Protocol):
    """A pixelised sky, as a frozen dataclass with a field `frame`. See also `Pixels`."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one map."""

    @property
    def frame(self) -> str | None:
        """The coordinate frame, if it is known."""

    @property
    def pixel_area(self) -> float:
        """The area of a pixel in steradians."""

    @property
    def lmax(self) -> int:
        """The largest multipole that the pixels can hold."""

    @property
    def safe_lmax(self) -> int:
        """The largest multipole at which spectra are to be trusted."""

    def directions(self) -> Floats:
        """Return unit vectors to the pixel centres, (3, *shape)."""

    def layout(self, lmax: int) -> Layout:
        """Return the arrangement of the modes up to `lmax`."""

    def to_modes(self, maps: Floats, lmax: int, transform: Transform) -> Complexes:
        """Turn T, (1, *shape), or Q and U, (2, *shape), into T or E and B modes."""

    def to_maps(self, modes: Complexes, lmax: int, transform: Transform) -> Floats:
        """Turn T, (1, size), or E and B, (2, size), into T or Q and U maps."""


@dataclass(frozen=True, eq=False)
class Map:
    """An image of the sky.

    Parameters
    ----------
    values : geometry.shape, ``(2, *shape)`` or ``(3, *shape)``
        T; Q and U; or I, Q and U. HEALPix maps are in RING order, polarisation follows healpy's
        (COSMO) convention, and missing pixels are NaN. float32 stays float32.
    geometry
        The pixels that the values belong to.
    unit
        The unit of the values, if it is known. A Quantity brings its own, or is converted to this.

    Examples
    --------
    >>> from mdmc_sphere.geometry.healpix.sphere import Sphere
    >>> Map(np.zeros((3, 48)), Sphere(2), "uK_CMB").fields
    'IQU'
    """

    values: Floats
    geometry: Geometry
    unit: str | None = None

    def __post_init__(self) -> None:
        values, carried = split_unit(self.values, "a map")
        unit = unit_text(self.unit) or carried
        if values.dtype.kind not in "fiub":
            raise InputError(f"a map holds real numbers, not {values.dtype}")
        single = values.dtype.kind == "f" and values.dtype.itemsize <= 4
        values = values.astype(np.float32 if single else float, copy=False)
        if carried not in (None, unit):
            factor = scale_between(as_kind_of(carried, unit), tidy_unit(unit))
            if factor is None:
                raise InputError(f"the values are in {carried}, not {unit}: leave out `unit`")
            values = values * factor
        object.__setattr__(self, "unit", unit)
        shape = self.geometry.shape
        if values.shape == (1, *shape):
            values = values[0]
        if values.shape not in (shape, (2, *shape), (3, *shape)):
            raise InputError(
                f"values of shape {values.shape} do not fit {self.geometry}: "
                f"give {shape} for T, {(2, *shape)} for Q, U or {(3, *shape)} for I, Q, U"
            )
        object.__setattr__(self, "values", values)

    @property
    def planes(self) -> Floats:
        """The values with a leading axis of length 1, 2 or 3."""
        return self.values[None] if self.values.shape == self.geometry.shape else self.values

    @property
    def fields(self) -> str:
        """What the map holds: "T", "QU" or "IQU"."""
        return ("T", "QU", "IQU")[len(self.planes) - 1]


@dataclass(frozen=True, eq=False)
class Modes:
    """The harmonic coefficients of one field, scaled so that their variance is C_l.

    Parameters
    ----------
    values : (size,) complex
        On the sphere, a_lm in healpy's layout; on a patch, Fourier modes in order of shell.
    geometry
        The pixels that they came from or are meant for.
    lmax
        The last multipole held.
    pixel_window
        Whether they carry the geometry's pixel window.
    field
        "T", "E" or "B".
    """

    values: Complexes
    geometry: Geometry
    lmax: int
    pixel_window: bool
    field: str = "T"

    def __post_init__(self) -> None:
        if self.field not in FIELDS:
            raise InputError(f"field {self.field!r} is unknown: use 'T', 'E' or 'B'")
        size = self.geometry.layout(self.lmax).size
        if self.values.shape != (size,) or self.values.dtype not in (np.complex64, np.complex128):
            raise InputError(
                f"modes up to l = {self.lmax} on {self.geometry} are {size} complex numbers, "
                f"not {self.values.dtype} of shape {self.values.shape}"
            )
