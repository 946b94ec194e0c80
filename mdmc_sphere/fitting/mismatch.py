"""The spectral mismatch: the sum over bands of n_q D(R_hat, R)."""

from dataclasses import dataclass, replace

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.model.checks import check_noise, check_shapes
from mdmc_sphere.model.counting import check_count
from mdmc_sphere.model.layout import Layout, Point, compose
from mdmc_sphere.model.moments import with_moments
from mdmc_sphere.model.noise.base import autos
from mdmc_sphere.model.spec import Model
from mdmc_sphere.model.theory import Windows
from mdmc_sphere.spectra.matrices import SpectralMatrices

_SINGULAR = 1e-14  # an eigenvalue of a correlation matrix that rounding alone could give


@dataclass(frozen=True)
class Problem:
    """A model and the data it is to match, with channels divided by `layout.scale`.

    An absent channel has a row of the identity in both the data and the model, so that it adds
    nothing and every band keeps one shape.
    """

    layout: Layout
    weights: Floats  # (Q,) effective modes
    active: Bools  # (Q, D)
    observed: Floats  # (Q, D, D) leakage included
    root: Floats  # (Q, D, D) its Cholesky factor
    offset: Floats | None  # (Q, D, D) added to the model: leakage, and the absent channels' ones
    rounding: float  # how far floating point leaves the mismatch uncertain

    @property
    def signal(self) -> Floats:
        """(Q, D, D): what the model itself should match."""
        return self.observed if self.offset is None else self.observed - self.offset

    def within(self, bands: Bools) -> "Problem":
        """The same problem on some of its bands, with the same shared parameters."""
        layout, model = self.layout, self.layout.model
        components = [
            replace(item, spectrum=item.spectrum[bands])
            if isinstance(item.spectrum, np.ndarray)
            else item
            for item in model.components
        ]
        model, noise = replace(model, components=components), layout.noise.select(bands)
        return Problem(
            Layout(
                model, layout.channels, layout.scale, layout.theory.windows.select(bands), noise
            ),
            self.weights[bands],
            self.active[bands],
            self.observed[bands],
            self.root[bands],
            None if self.offset is None else self.offset[bands],
            self.rounding,
        )


@dataclass(frozen=True)
class State:
    """A point, with all that evaluating the mismatch there has yielded."""

    point: Point
    mixing: Floats  # (D, K)
    powers: Floats  # (Q, K, K)
    noise: Floats  # (Q, D, D)
    whiten: Floats  # (Q, D, D) W, with W'W the inverse of the model; 0 on absent channels
    misfit: Floats  # (Q, D, D) W (R - R_hat) W'
    bands: Floats  # (Q,) each band's mismatch; infinite where the model is not positive
    prior: float = 0.0  # the Gaussian priors' chi-squared

    @property
    def mismatch(self) -> float:
        """What the solvers minimise: -2 ln(posterior), up to a constant."""
        return float(self.bands.sum()) + self.prior


def pose(spectra: SpectralMatrices, model: Model) -> Problem:
    """Check a model against the data, and bring both to the form that the solvers use."""
    active, weights = spectra.active, spectra.effective_modes
    model = with_moments(model)
    check_shapes(model, spectra.channels, spectra.n_bands)
    noise = model.noise_form.terms(spectra)
    check_noise(model.noise_model, noise, spectra.channels)
    if not active.any(axis=0).all():
        name = spectra.channels[int(np.argmin(active.any(axis=0)))]
        raise InputError(f"Channel {name!r} is present in no band. Remove it, or move the bands.")
    absent = np.eye(spectra.n_channels) * ~active[:, None]
    smallest = _check_positive(spectra, spectra.observed + absent)
    power = np.diagonal(spectra.observed + absent, axis1=1, axis2=2)
    scale = np.exp(weights @ np.log(power) / (2 * weights @ active))
    units = np.outer(scale, scale)
    windows = Windows.of(spectra, model.components)
    observed = spectra.observed / units + absent
    noise = replace(noise.select(np.s_[:], units), ceiling=1 / autos(np.linalg.inv(observed)))
    layout = Layout(model, spectra.channels, scale, windows, noise)
    check_count(layout, active)
    offset = None if active.all() else absent
    if spectra.leakage is not None:
        offset = absent + spectra.leakage / units
    rounding = float(np.finfo(float).eps * np.sum(np.sqrt(weights) / smallest + weights))
    return Problem(
        layout, weights, active, observed, np.linalg.cholesky(observed), offset, rounding
    )


def _check_positive(spectra: SpectralMatrices, matrices: Floats) -> Floats:
    """(Q,): the smallest eigenvalue of each band's correlation matrix, which must be positive."""
    power = np.diagonal(matrices, axis1=1, axis2=2)
    if (power <= 0).any():
        q, d = np.argwhere(power <= 0)[0]
        raise InputError(
            f"Channel {spectra.channels[d]!r} has a power of {power[q, d]:g} in "
            f"{band_names(spectra, [q])}. Check its map, or end its multipole range sooner."
        )
    rms = np.sqrt(power)
    correlation = matrices / rms[:, :, None] / rms[:, None, :]
    smallest = np.linalg.eigvalsh(correlation)[:, 0]
    singular = smallest < _SINGULAR
    if not singular.any():
        return smallest
    q = int(np.argmax(singular))
    present = int(spectra.active[q].sum())
    where = f"The spectral matrix is not positive definite in {band_names(spectra, [q])}"
    if spectra.n_modes[q] < present:
        raise InputError(
            f"{where}: it has {spectra.n_modes[q]:.3g} modes for {present} channels. "
            "Widen the band."
        )
    null = np.abs(np.linalg.eigh(correlation[q])[1][:, 0])
    names = ", ".join(repr(spectra.channels[d]) for d in np.flatnonzero(null > 1e-3 * null.max()))
    raise InputError(
        f"{where}: a combination of channels {names} has no power. Remove a map that is given "
        "twice or made from the others; simulated maps need noise."
    )


def band_names(spectra: SpectralMatrices, bands: "list[int] | np.ndarray") -> str:
    """Bands as a message names them, with runs of neighbours joined."""
    runs = np.split(np.asarray(bands), np.flatnonzero(np.diff(bands) != 1) + 1)
    names = []
    for run in runs[:6]:
        name = f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}"
        if spectra.edges is not None:
            name += f" (l = {spectra.edges[run[0]]}-{spectra.edges[run[-1] + 1] - 1})"
        names.append(name)
    more = " and more" if len(runs) > 6 else ""
    return ("band " if len(bands) == 1 else "bands ") + ", ".join(names) + more


def evaluate(problem: Problem, point: Point) -> State:
    """The mismatch at a point, with D(R_hat, R) = tr(R_hat R^-1) - log det(R_hat R^-1) - D."""
    layout, active = problem.layout, problem.active
    mixing = layout.mixing(point.shared)
    powers, noise = layout.powers(point)
    model = compose(mixing, powers, noise) + layout.theory.departure(mixing, point.shared)
    if problem.offset is not None:
        model = model * (active[:, :, None] & active[:, None, :]) + problem.offset
    whiten, misfit, divergence = _compare(model, problem.root)
    bands = problem.weights * divergence.sum(axis=1)
    if layout.noise.modes is not None:
        bands += compare_noise(problem, noise)[2]
    if problem.offset is not None:
        whiten = whiten * active[:, None, :]
    prior = layout.priors.chi_squared(point.shared)
    return State(point, mixing, powers, noise, whiten, misfit, bands, prior)


def compare_noise(problem: Problem, noise: Floats) -> tuple[Floats, Floats, Floats]:
    """The `whiten`, `misfit` and mismatch, (Q,), of the model's noise against the measured."""
    terms, identity = problem.layout.noise, np.eye(problem.layout.n_channels)
    used = terms.is_measured(problem.active)
    pairs = used[:, :, None] & used[:, None, :]
    leakage = 0.0 if terms.leakage is None else terms.leakage
    root = np.linalg.cholesky(np.where(pairs, np.asarray(terms.measured) + leakage, identity))
    whiten, misfit, divergence = _compare(np.where(pairs, noise + leakage, identity), root)
    return (
        whiten * pairs,
        misfit,
        (np.where(used, divergence, 0.0) * np.asarray(terms.modes)).sum(1),
    )


def _compare(model: Floats, data_root: Floats) -> tuple[Floats, Floats, Floats]:
    """The divergence comes as (Q, D): what each channel adds to that of those before it."""
    root, failed = cholesky_factors(model)
    whiten = np.linalg.inv(root)
    data = whiten @ data_root
    # Summed as small non-negative terms, so that nothing cancels near a perfect match.
    ratio = np.diagonal(data, axis1=1, axis2=2) ** 2
    below = data * np.tri(data.shape[1], k=-1)
    divergence = np.einsum("qij,qij->qi", below, below) + (ratio - 1 - np.log(ratio))
    divergence[failed[:, None] | np.isnan(divergence)] = np.inf
    return whiten, np.eye(data.shape[1]) - data @ data.mT, divergence


def cholesky_factors(matrices: Floats) -> tuple[Floats, Bools]:
    """Cholesky factors, and which matrices have none; those get the identity."""
    failed = np.zeros(len(matrices), dtype=bool)
    try:
        return np.linalg.cholesky(matrices), failed
    except np.linalg.LinAlgError:
        roots = np.empty_like(matrices)
    for q, matrix in enumerate(matrices):
        try:
            roots[q] = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            roots[q], failed[q] = np.eye(len(matrix)), True
    return roots, failed
