"""Error bars: the sandwich H^-1 J H^-1 of the mismatch's curvature H and its gradient's variance J.

Both are block arrows. With X = H_ll^-1 H_lg, a band's parameters err by u_q - X_q g, where u_q is
their error at the true shared parameters, and g is the error of those. Bounds are ignored, so a
power that rests at zero has the error of a free one.
"""

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Bools, Floats, Ints
from mdmc_sphere.fitting.derivatives import Arrow, Frame, band_traces, information, with_priors
from mdmc_sphere.spectra.matrices import SpectralMatrices

_NULL = 1e-13  # a normalised curvature below this is rounding, and the direction undetermined
_PROBES = 8


@dataclass(frozen=True)
class Errors:
    """Covariances of the reported shared parameters and of the local ones (`Point.local`)."""

    shared: Floats  # (G', G')
    shared_unknown: Bools  # (G',) not determined by the data
    own: Floats  # (Q, L, L) the covariance of u_q
    follow: Floats  # (Q, L, G') X_q
    with_shared: Floats  # (Q, L, G') the covariance of u_q and g
    local_unknown: Bools  # (Q, L)
    curvature: Arrow  # H, in the frame
    inverse_root: Floats  # (Q, L, L) S with S S' the pseudo-inverse of H_ll, in the frame
    local_rank: Ints  # (Q,) determined parameters
    shared_rank: int
    leverage: Floats  # (Q,) how many of the shared parameters each band pays for
    excess: Floats  # (Q,) what variation inside a band, and staging, add to the mean mismatch
    unevenness: Floats  # (2, Q) the mean square and cube of a band's variances, if their mean is 1
    staging_variance: float  # what staging adds to the mismatch's variance

    def of_terms(self, terms: slice) -> tuple[Floats, Floats]:
        """Some local parameters' errors, (Q, terms), and their coupling, (2, Q, terms, rank).

        The coupling is H and F such that the shared parameters add H F' + F H' between bands.
        """
        follow, unknown = self.follow[:, terms], self.local_unknown[:, terms]
        half = follow @ self.shared / 2 - self.with_shared[:, terms]
        variance = np.einsum("qll->ql", self.own[:, terms, terms]) + 2 * (half * follow).sum(axis=2)
        if follow.shape[2] > len(follow):
            basis, rest = np.linalg.qr(follow.swapaxes(0, 1))
            half, follow = (half.swapaxes(0, 1) @ rest.mT).swapaxes(0, 1), basis.swapaxes(0, 1)
        coupling = np.stack([half, follow]) * ~unknown[:, :, None]
        return np.where(unknown, np.inf, np.sqrt(np.abs(variance))), coupling


@dataclass(frozen=True)
class _Shared:
    """How the shared parameters err."""

    covariance: Floats  # (G', G')
    null: Floats  # (G', G') undetermined directions, as from `_inverse`
    response: Floats  # (G', G') or (Q, G', G'): their change for a gradient in each band
    excess: Floats | float = 0.0  # (Q,) what staging adds to the mismatch's mean
    variance: float = 0.0  # and to its variance


def staging(frame: Frame, reported: Bools, first_stage: Bools | None) -> tuple[Bools, Bools] | None:
    """The `staged` of `estimate_errors`, for a fit whose mixing was frozen after these bands."""
    frozen = np.flatnonzero(reported) < frame.problem.layout.n_mixing
    return None if first_stage is None else (first_stage, frozen)


def estimate_errors(
    frame: Frame,
    spectra: SpectralMatrices,
    jacobian: Floats,
    staged: tuple[Bools, Bools] | None = None,
) -> Errors:
    """The errors at an optimum.

    Parameters
    ----------
    jacobian : (G, G')
        From the reported shared parameters, which have no gauge freedom, to the solver's.
    staged : (Q,) and (G',) bool, optional
        The bands of a first stage, and the parameters that were frozen after it.
    """
    layout, weights = frame.problem.layout, frame.problem.weights
    everywhere = np.ones(len(weights), dtype=bool)
    curvature = _reported(with_priors(layout, information(frame, weights)), jacobian)
    root, local_null = _inverse_root(curvature.local / weights[:, None, None])
    root, local_null = (part / np.sqrt(weights)[:, None, None] for part in (root, local_null))
    taken = root.mT @ curvature.cross
    follow = root @ taken
    schur = _eliminate(curvature, follow)
    inverse, null = _inverse(schur, curvature.shared)
    terms = _variance_terms(frame, spectra)
    variance = _variance(frame, spectra, terms, everywhere, jacobian, curvature)
    spread = _eliminate(variance, follow) * _inflation(spectra)
    joint = _Shared(inverse @ spread @ inverse, null, inverse)

    def by_band(matrix: Floats) -> Floats:
        """(Q,): tr(matrix x each band's term of the Schur complement)."""
        whole = band_traces(frame, jacobian @ matrix @ jacobian.T)
        return whole - (taken @ matrix * taken).sum(axis=(1, 2))

    def in_stages(bands: Bools, frozen: Bools) -> _Shared:
        early = _reported(with_priors(layout, information(frame, weights * bands)), jacobian)
        first, null = _inverse(_eliminate(early, follow), early.shared)
        inside, outside = _stage_responses(schur, curvature.shared, first, frozen)
        part = _eliminate(_variance(frame, spectra, terms, bands, jacobian, early), follow)
        part *= _inflation(spectra)
        covariance = inside @ part @ inside.T + outside @ (spread - part) @ outside.T
        # A band loses by the shared parameters' added error, and gains by its pull on them.
        added = (covariance - joint.covariance) / 2
        within, beyond = (by_band(added + 2 * inverse - m - m.T) for m in (inside, outside))
        loss = schur @ added
        return _Shared(
            covariance,
            null,
            response=np.where(bands[:, None, None], inside, outside),
            excess=np.where(bands, within, beyond),
            variance=max(2 * float(np.sum(loss * loss.T)), 0.0),
        )

    found = joint if staged is None else in_stages(*staged)
    shared = found.covariance
    to_powers = _to_powers(frame)
    solve = to_powers @ root
    own = solve @ (root.mT @ variance.local @ root) @ solve.mT
    with_shared = solve @ (root.mT @ (variance.cross - variance.local @ follow)) @ found.response.mT
    follow = to_powers @ follow
    # Undetermined directions are given the least variance that they could have. Whatever they
    # then dominate is itself undetermined.
    regular = (solve**2).sum(axis=2) + (follow @ shared * follow).sum(axis=2)
    irregular = ((to_powers @ local_null) ** 2).sum(axis=2)
    irregular += ((follow @ found.null) ** 2).sum(axis=2)
    leverage, shared_rank = by_band(inverse), int(np.count_nonzero(~null.any(axis=0)))
    # The shared parameters take up more of the mismatch, or less, as the data's variance does.
    overpaid = (np.sum(inverse * spread) / 2 - shared_rank) * leverage / max(leverage.sum(), 1e-9)
    return Errors(
        shared=(shared + shared.T) / 2,
        shared_unknown=(found.null**2).sum(axis=1) > np.abs(np.diagonal(shared)),
        own=own,
        follow=follow,
        with_shared=with_shared,
        local_unknown=irregular > np.abs(regular),
        curvature=curvature,
        inverse_root=root,
        local_rank=np.count_nonzero(root.any(axis=1), axis=1),
        shared_rank=shared_rank,
        leverage=leverage,
        excess=_excess(frame, spectra, terms, root, variance) + found.excess - overpaid,
        unevenness=_unevenness(frame, terms, root),
        staging_variance=found.variance,
    )


def _variance_terms(frame: Frame, spectra: SpectralMatrices) -> Floats | None:
    """(Q, K, D, D): the data's variance terms, whitened; None for plain Wishart matrices."""
    if spectra.shift is None and spectra.tilt is None:
        return None
    layout, state = frame.problem.layout, frame.state
    scale = layout.scale * spectra.active
    expected = layout.matrices(state.point) * scale[:, :, None] * scale[:, None, :]
    if spectra.leakage is not None:
        expected = expected + spectra.leakage
    whiten = (state.whiten / layout.scale)[:, None]
    return whiten @ spectra.variance_terms(expected) @ whiten.mT


def _excess(
    frame: Frame, spectra: SpectralMatrices, terms: Floats | None, root: Floats, variance: Arrow
) -> Floats:
    """(Q,): by how much the variance terms raise the mismatch that a band's own fit leaves."""
    if terms is None:
        return np.zeros(len(root))
    present, boost = spectra.active.sum(axis=1), frame.problem.weights / spectra.n_modes
    traces = np.trace(terms, axis1=2, axis2=3) ** 2 + (terms**2).sum(axis=(2, 3))
    before = boost * traces.sum(axis=1) / 2 - present * (present + 1) / 2
    absorbed = (variance.local @ root * root).sum(axis=(1, 2)) / 2
    return before - (absorbed - np.count_nonzero(root.any(axis=1), axis=1))


def _unevenness(frame: Frame, terms: Floats | None, root: Floats) -> Floats:
    """(2, Q): the factors that unequal variances put on the mismatch's variance and skew.

    They are measured on a few fixed random matrices, less what the band's parameters absorb.
    """
    if terms is None:
        return np.ones((2, len(root)))
    layout, active = frame.problem.layout, frame.problem.active
    first, second = (frame.vectors[:, :, each[: layout.n_local]] for each in (layout.u, layout.v))
    factors = frame.factors[:, : layout.n_local]
    absorb = 2 * frame.problem.weights[:, None, None] * (root @ root.mT)
    absorb *= factors[:, :, None] * factors[:, None]

    def left(matrices: Floats) -> Floats:
        taken = absorb @ np.sum(matrices @ first * second, axis=-2)[..., None]
        half = first @ (taken * second.mT)
        return matrices - half - half.mT

    def vary(matrices: Floats) -> Floats:
        """The sum over the terms T of T X T, in two products."""
        tall = terms.reshape(len(terms), -1, layout.n_channels)
        return tall.mT @ (tall @ matrices).reshape(terms.shape).mT.reshape(tall.shape)

    draws = np.random.default_rng(0).standard_normal((_PROBES, *terms[:, 0].shape))
    probes = [left((draws + draws.mT) * active[:, :, None] * active[:, None])]
    for _ in range(2):
        probes.append(left(np.array([vary(probe) for probe in probes[-1]])))
    size, mean, *powers = (np.sum(probes[k // 2] * probes[-(-k // 2)], (0, 2, 3)) for k in range(4))
    ratio = np.divide(size, mean, out=np.zeros_like(size), where=(size > _NULL) & (mean > 0))
    return np.maximum(powers * ratio ** [[2], [3]] / np.maximum(size, _NULL), 1)


def _variance(
    frame: Frame,
    spectra: SpectralMatrices,
    terms: Floats | None,
    bands: Bools,
    jacobian: Floats,
    curvature: Arrow,
) -> Arrow:
    """J, from the given bands, whose H is `curvature`."""
    if terms is None:
        return curvature + curvature
    weights = 2 * bands * frame.problem.weights**2 / spectra.n_modes
    # Measured noise counts its own effective modes, and shares none of the sky's variance terms.
    measured = 2 * bands * frame.problem.weights / terms.shape[1]
    total, *others = (
        information(frame, weights, term, measured=measured) for term in terms.swapaxes(0, 1)
    )
    # A Gaussian prior counts as one more measurement, so the errors are the posterior's.
    return _reported(with_priors(frame.problem.layout, sum(others, total), 2), jacobian)


def _inflation(spectra: SpectralMatrices) -> float:
    """The factor by which correlated bands change the variance of what all of them measure."""
    if spectra.correlation is None:
        return 1.0
    root = np.sqrt(spectra.n_modes)
    return float(root @ spectra.correlation @ root / spectra.n_modes.sum())


def _stage_responses(
    schur: Floats, size: Floats, first: Floats, frozen: Bools
) -> tuple[Floats, Floats]:
    """How the shared parameters answer the gradient of the first stage's bands, and the others'."""
    late = np.ix_(~frozen, ~frozen)
    outside = np.zeros_like(schur)
    outside[late] = _inverse(schur[late], size[late])[0]
    early = first * frozen[:, None]
    return early + outside - outside @ schur @ early, outside


def _reported(arrow: Arrow, jacobian: Floats) -> Arrow:
    return Arrow(arrow.local, arrow.cross @ jacobian, jacobian.T @ arrow.shared @ jacobian)


def _eliminate(arrow: Arrow, follow: Floats) -> Floats:
    """(G', G'): the arrow along the shared parameters, with the local ones following by -X."""
    flat = (follow.shape[0] * follow.shape[1], follow.shape[2])
    half = follow.reshape(flat).T @ (arrow.cross - arrow.local @ follow / 2).reshape(flat)
    return arrow.shared - half - half.T


def _inverse_root(matrices: Floats) -> tuple[Floats, Floats]:
    """Columns S with S S' the pseudo-inverse, and the null vectors, scaled as if just resolved."""
    values, vectors = np.linalg.eigh(matrices)
    resolved = (values > _NULL)[..., None, :]
    scaled = vectors / np.sqrt(np.maximum(values, _NULL))[..., None, :]
    return scaled * resolved, scaled * ~resolved


def _inverse(schur: Floats, size: Floats) -> tuple[Floats, Floats]:
    """The pseudo-inverse and null vectors of a Schur complement, which was taken from `size`."""
    diagonal = np.diagonal(size)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))[:, None]
    root, null = _inverse_root(schur * scale * scale.T)
    return (scale * root) @ (scale * root).T, scale * null


def _to_powers(frame: Frame) -> Floats:
    """(Q, L, L): from the frame's coordinates to the local parameters."""
    layout = frame.problem.layout
    matrix = frame.units[:, :, None] * np.eye(layout.n_local)
    for block in layout.subspaces:
        u, v = layout.u[block.terms], layout.v[block.terms]
        at_u, at_v = frame.basis[:, u], frame.basis[:, v]
        both = at_u[:, :, u] * at_v[:, :, v] + at_u[:, :, v] * at_v[:, :, u]
        matrix[:, block.terms, block.terms] = both * np.where(u == v, 0.5, 1.0)
    return matrix
