"""What a user states about the sky and the instrument: components, noise and gains."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, Literal, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.model.noise import NOISE_MODELS, named_noise_models
from mdmc_sphere.model.noise.base import Noise
from mdmc_sphere.model.noise.known import KnownNoise, MeasuredNoise
from mdmc_sphere.model.priors import as_prior
from mdmc_sphere.model.shapes.base import Shape
from mdmc_sphere.quantities import plain_arguments


class Law(Protocol):
    """An emission law over the channels, some of whose indices may be fitted."""

    @property
    def unit(self) -> str: ...
    @property
    def reference(self) -> int | None: ...
    @property
    def indices(self) -> dict[str, float]: ...
    @property
    def free(self) -> tuple[str, ...]: ...
    @property
    def start(self) -> Floats: ...
    @property
    def bounds(self) -> Floats: ...
    def mixing(self, values: Any = None) -> Floats: ...
    def jacobian(self, values: Any) -> Floats: ...


@plain_arguments()
@dataclass(frozen=True, eq=False)
class Component:
    """One emission of the sky, or a subspace of correlated emissions.

    Parameters
    ----------
    name
        The key of this component in every result.
    mixing : (channels,) or (channels, dim) array, optional
        The response of each channel; nan marks an entry to fit. Left out, and with no `law`,
        every entry is fitted. Beside a `law` it multiplies the law: 1 follows it, 0 removes the
        component from the channel and nan frees the entry.
    law
        A physical emission law, from `emission_law`.
    dim
        Above 1, the component is a subspace with a full positive matrix in each band.
        "auto" chooses the dimension from the data.
    spectrum : shape, or (bands,) or (bands, dim, dim) array, optional
        A shape with parameters, such as `CmbSpectrum` or `PowerLaw`, or known band powers. Left
        out, each band's power is fitted.
    fit_amplitude
        Fit one factor on `spectrum`.
    allow_negative
        Let fitted powers go below zero, so that an undetected spectrum is unbiased. Free noise
        may then do so too, as far as the data would let it rise above.
    reference
        The channel (name or index) at which a free law is 1. The default is the channel in
        which the component holds its largest share of the power, among those whose gain is well
        measured. Known entries of `mixing` set the scale themselves, so must be 1 there.
    unit
        The unit of the component, for labels. The default is that of `law`.
    correlated_with
        The names of other components. Between free spectra the cross-spectrum is free in each
        band. Between others it is sqrt(C_l C'_l) times the parameter "NAME.OTHER.correlation".
    moments
        Allow for the first fitted index of `law` varying over the sky. This adds the component
        "NAME_moment", whose law is the derivative by that index, and whose spectrum is a power law.

    Examples
    --------
    >>> Component("dust", mixing=[0.0, float("nan"), 1.0]).dim
    1
    """

    name: str
    _: KW_ONLY
    mixing: ArrayLike | None = None
    law: Law | None = None
    dim: int | Literal["auto"] = 1
    spectrum: ArrayLike | Shape | None = None
    fit_amplitude: bool = False
    allow_negative: bool = False
    reference: int | str | None = None
    unit: str | None = None
    correlated_with: Sequence[str] = ()
    moments: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A component's name must be non-empty text, not {self.name!r}.")
        if self.dim != "auto":
            if isinstance(self.dim, bool) or not isinstance(self.dim, Integral) or self.dim < 1:
                raise self._error(f'dim must be a whole number from 1, or "auto", not {self.dim!r}')
            object.__setattr__(self, "dim", int(self.dim))
        if self.mixing is not None:
            self._read_mixing()
        if self.law is not None and not hasattr(self.law, "jacobian"):
            raise self._error(f"law must come from emission_law, not be {self.law!r}")
        if self.law is not None and self.dim != 1:
            raise self._error("a law describes one emission; remove the law or set dim = 1")
        if self.moments and not (self.law and self.law.free):
            raise self._error('moments needs a law with an index to fit, as with fit = ["beta"]')
        others = self.correlated_with
        others = (others,) if isinstance(others, str) else tuple(dict.fromkeys(others))
        object.__setattr__(self, "correlated_with", others)
        if isinstance(self.spectrum, Shape):
            if self.dim != 1:
                raise self._error("a spectrum shape describes one emission; set dim = 1")
            if "amplitude" in self.spectrum.parameters:
                object.__setattr__(self, "fit_amplitude", False)
        elif self.spectrum is not None:
            self._read_spectrum()
        elif self.fit_amplitude:
            raise self._error("fit_amplitude needs a spectrum to scale; give one or remove it")

    def _error(self, text: str) -> InputError:
        return InputError(f"Component {self.name!r}: {text}.")

    def _read_mixing(self) -> None:
        mixing = _frozen_array(self.mixing, f"Component {self.name!r}: mixing")
        if mixing.ndim not in (1, 2) or mixing.size == 0 or np.isinf(mixing).any():
            raise self._error("mixing must hold one finite number, or nan, for each channel")
        if mixing.ndim == 2 and self.dim == 1:
            object.__setattr__(self, "dim", mixing.shape[1])
        if mixing.ndim == 2 and mixing.shape[1] != self.dim:
            raise self._error(f"mixing has {mixing.shape[1]} columns but dim is {self.dim!r}")
        if mixing.ndim == 1 and self.dim != 1 and np.nan_to_num(mixing).any():
            raise self._error(
                "a subspace's mixing needs one column for each dimension; "
                "a single column may hold only 0 (absent from the channel) and nan (free)"
            )
        if (mixing == 0).all(axis=0).any():
            raise self._error("mixing is zero in every channel; use nan for an entry to fit")
        object.__setattr__(self, "mixing", mixing)

    def _read_spectrum(self) -> None:
        spectrum = _frozen_array(self.spectrum, f"Component {self.name!r}: spectrum")
        entry = () if self.dim == 1 else (self.dim, self.dim)
        if spectrum.ndim == 0 or spectrum.shape[1:] != entry:
            wanted = "(bands,)" if self.dim == 1 else "(bands, dim, dim), with a fixed dim"
            raise self._error(f"spectrum must have shape {wanted}, not {spectrum.shape}")
        if not np.isfinite(spectrum).all() or not spectrum.any():
            raise self._error("spectrum must be finite, and not zero in every band")
        if self.dim == 1:
            positive = bool((spectrum >= 0).all())
        else:
            values = np.linalg.eigvalsh(spectrum)
            symmetric = np.allclose(spectrum, spectrum.mT, rtol=1e-8, atol=0)
            positive = symmetric and bool((values[:, 0] >= -1e-12 * values[:, -1]).all())
        if not positive:
            raise self._error("spectrum must be a power: not negative (symmetric, if a matrix)")
        if self.dim != 1 and (self.mixing is None or np.isnan(self.mixing).any()):
            raise self._error("a subspace of known spectrum needs known mixing; give every entry")
        if self.dim != 1 and self.fit_amplitude:
            raise self._error("fit_amplitude is for dim = 1; leave a subspace's spectrum free")
        object.__setattr__(self, "spectrum", spectrum)


@plain_arguments()
@dataclass(frozen=True, eq=False)
class Model:
    """Components, noise and gains: everything that a fit may assume.

    Parameters
    ----------
    components
        Independent emissions or subspaces.
    noise : "free", "white", array or noise model
        One power for each channel and band, one white level for each channel, or known powers
        (free of beams, like the spectral matrices): (bands, channels), or a matrix for each band.
    calibrate
        Fit every channel's gain against this channel (name or index), from the components of
        known law. "absolute" fits all of them, from a component of known law and spectrum.
    noise_is_measured
        The `noise` array was measured on the same modes as the data, from half-difference maps
        for instance. The noise is then fitted to both, and its uncertainty reaches the errors.
    gains : (channels,) array, optional
        Known gains, such as an earlier fit's, in place of `calibrate`.
    priors
        A `Prior`, or a table of its keys, by the name of a parameter: "cmb.r", "dust.beta",
        "dust.amplitude", "synchrotron.dust.correlation", or a channel's "93.gain".

    Examples
    --------
    >>> model = Model([Component("cmb", mixing=[1, 1, 1, 1]), Component("dust")], noise="white")
    >>> [component.name for component in model.components]
    ['cmb', 'dust']
    """

    components: Sequence[Component]
    noise: str | ArrayLike | Noise = "free"
    calibrate: int | str | None = None
    _: KW_ONLY
    noise_is_measured: bool = False
    gains: ArrayLike | None = None
    priors: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        given = self.components
        components = (given,) if isinstance(given, Component) else tuple(given)
        if not components or not all(isinstance(item, Component) for item in components):
            raise InputError("A model needs a list of one or more Component objects.")
        names = [component.name for component in components]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"Two components are named {name!r}; rename one.")
        if sum(component.dim == "auto" for component in components) > 1:
            raise InputError('Only one component can have dim = "auto"; fix the others.')
        object.__setattr__(self, "components", components)
        self._check_correlations()
        self._read_noise()
        if self.priors is not None:
            if not isinstance(self.priors, Mapping):
                raise InputError("priors must be a dictionary, by the names of parameters.")
            priors = {name: as_prior(name, prior) for name, prior in self.priors.items()}
            object.__setattr__(self, "priors", priors)
        if self.gains is not None:
            gains = _frozen_array(self.gains, "gains")
            if gains.ndim != 1 or not np.isfinite(gains).all() or not gains.all():
                raise InputError("gains must be a finite number, not 0, for each channel.")
            if self.calibrate is not None:
                raise InputError("Both known gains and calibrate are given; remove one.")
            object.__setattr__(self, "gains", gains)

    def _check_correlations(self) -> None:
        by_name = {item.name: item for item in self.components}
        for item in self.components:
            for name in item.correlated_with:
                if (other := by_name.get(name, item)) is item:
                    raise item._error(
                        f"correlated_with names {name!r}, which is no other component"
                    )
                if (item.spectrum is None) != (other.spectrum is None):
                    raise item._error(
                        f"it is correlated with {name!r}, but only one of the two has a spectrum; "
                        "give both one, or leave both free"
                    )
                if item.spectrum is not None and (item.dim, other.dim) != (1, 1):
                    raise item._error("subspaces can be correlated only if their spectra are free")

    def _read_noise(self) -> None:
        if isinstance(self.noise, str) and self.noise not in named_noise_models():
            names = ", ".join(f'"{name}"' for name in named_noise_models())
            raise InputError(f"noise must be {names} or an array of powers, not {self.noise!r}.")
        if not isinstance(self.noise, str) and not hasattr(self.noise, "terms"):
            noise = _frozen_array(self.noise, "noise")
            if noise.ndim not in (2, 3):
                raise InputError(f"noise must have shape (bands, channels), not {noise.shape}.")
            object.__setattr__(self, "noise", noise)
        elif self.noise_is_measured:
            raise InputError("noise_is_measured needs the measured powers as `noise`.")

    @property
    def noise_form(self) -> Noise:
        """The noise model that `noise` names, holds the powers of, or is."""
        if isinstance(self.noise, np.ndarray):
            return (MeasuredNoise if self.noise_is_measured else KnownNoise)(self.noise)
        return (
            NOISE_MODELS[self.noise]() if isinstance(self.noise, str) else cast(Noise, self.noise)
        )

    @property
    def noise_model(self) -> str:
        """Its name, such as "free", "white", "known" or "measured"."""
        return self.noise_form.name

    @classmethod
    def blind(cls, n: int, *, noise: str | ArrayLike | Noise = "white") -> "Model":
        """The paper's model: `n` components of free law and spectrum, in white noise.

        Examples
        --------
        >>> [component.name for component in Model.blind(2).components]
        ['component_1', 'component_2']
        """
        if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
            raise InputError(f"A blind model needs a whole number of components from 1, not {n!r}.")
        return cls([Component(f"component_{k + 1}") for k in range(n)], noise=noise)


def _frozen_array(values: Any, what: str) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers ({error}).") from error
    array.flags.writeable = False
    return array
