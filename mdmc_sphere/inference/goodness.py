"""Goodness of fit: in total, by band and by pair of channels."""

from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.fitting.derivatives import Frame
from mdmc_sphere.inference.errors import Errors
from mdmc_sphere.model.counting import count_data

_HELD = 1e-7  # in units of the frame
_ABSORBED = 1e-6  # a test with less of its variance left than this has been used up by the fit


@dataclass(frozen=True)
class Goodness:
    """The fields of `Fit` that have the same names."""

    dof: int
    expected_mismatch: float
    p_value: float
    band_mismatch: Floats
    band_dof: Floats
    band_p_value: Floats
    pair_mismatch: Floats
    pair_dof: Floats
    pair_p_value: Floats


def assess(frame: Frame, errors: Errors, correlation: Floats | None = None) -> Goodness:
    """Compare the mismatch at an optimum with what a true model would leave.

    That is a sum of squares whose first three cumulants follow from the variance of the matrices,
    and from the `correlation`, (Q, Q), between bands.
    """
    problem, state = frame.problem, frame.state
    left = count_data(problem.layout, problem.active) - errors.local_rank
    dof = int(left.sum()) - errors.shared_rank
    band_dof = np.maximum(left - errors.leverage, 0.0) * (left > 0)
    # A power held at zero has absorbed nothing, so it gives its degree of freedom back.
    freedom = band_dof + _held(frame)
    expected = freedom + (_few_modes_excess(frame) + errors.excess) * (left > 0)
    mean = expected.sum()
    unit = expected / np.maximum(freedom, 1e-3)
    variances, skews = (
        expected * errors.unevenness * [2 * unit, 8 * unit**2] * (freedom * left > 1e-3)
    )
    scatter = np.sqrt(np.abs(variances))
    together = scatter if correlation is None else correlation**2 @ scatter
    variance = (scatter @ together + errors.staging_variance) * (dof > 0)
    skew = skews.sum() * (variance / max(variances.sum(), 1e-300)) ** 2
    pair_mismatch, pair_dof = _pairs(frame, errors)
    pair_dof *= max(dof, 0) / max(int(left.sum()), 1)
    return Goodness(
        dof=dof,
        expected_mismatch=float(mean),
        p_value=float(_p_value(state.bands.sum(), mean, variance, skew)),
        band_mismatch=state.bands,
        band_dof=band_dof,
        band_p_value=_p_value(state.bands, expected, variances, skews),
        pair_mismatch=pair_mismatch,
        pair_dof=pair_dof,
        pair_p_value=_p_value(pair_mismatch, pair_dof, 2 * pair_dof, 8 * pair_dof),
    )


def _p_value(statistic: Floats, mean: Floats, variance: Floats, skew: Floats) -> Floats:
    """The upper tail of the chi-squared that is moved and stretched to have these cumulants."""
    from scipy.special import chdtrc

    testable = (variance > 2e-3) & (mean > 0)
    variance, skew = np.where(testable, variance, 2.0), np.where(testable, skew, 8.0)
    unit = skew / (4 * variance)
    freedom = variance / (2 * unit**2)
    return np.where(
        testable, chdtrc(freedom, np.maximum(freedom + (statistic - mean) / unit, 0)), np.nan
    )


def _held(frame: Frame) -> Ints:
    """(Q,): parameters that the bound at zero has stopped."""
    layout = frame.problem.layout
    held = layout.bounded & (frame.values < _HELD) & (frame.local_gradient > 0)
    held &= frame.local_gradient > _HELD * frame.problem.weights[:, None]
    _, i, j = layout.cross_terms
    return held.sum(axis=1) + (held[:, i] & held[:, j]).sum(axis=1)


def _few_modes_excess(frame: Frame) -> Floats:
    """(Q,): Bartlett's correction, exact when the model is made of independent free blocks."""
    problem, layout = frame.problem, frame.problem.layout
    present = problem.active.sum(axis=1)
    modes = np.maximum(problem.weights, present)
    one = _wishart_excess(modes, np.ones_like(present))
    excess = _wishart_excess(modes, present)
    if layout.noise.is_blind:
        excess -= present * one
    if layout.noise.modes is not None:
        # The noise's own matrix has its excess too, and the two give up that of their pool.
        own = np.maximum(layout.noise.modes.max(axis=1), present)
        measured = layout.noise.is_measured(problem.active).sum(axis=1)
        is_full = layout.noise.count(problem.active) > present
        size, blocks = np.where(is_full, measured, 1), np.where(is_full, 1, measured)
        excess += blocks * (_wishart_excess(own, size) - _wishart_excess(own + modes, size))
    for group in layout.groups:
        excess -= _wishart_excess(modes, np.minimum(present, group.dim))
    return np.maximum(excess, 0.0)


def _wishart_excess(modes: Floats, size: Ints) -> Floats:
    """The mean of n D(R_hat, R) at the true R, less its limit of size (size + 1) / 2."""
    from scipy.special import digamma

    half, rows = modes[:, None] / 2, np.arange(size.max())
    used = rows < size[:, None]
    exact = 2 * half * (np.log(half) - digamma(half - rows * used / 2)) - (rows + 1)
    # The difference is lost to rounding when there are very many modes, and is then nil.
    return (exact * used).sum(axis=1) * (modes < 1e6)


def _pairs(frame: Frame, errors: Errors) -> tuple[Floats, Floats]:
    """(D, D) each: score tests for an extra term in one entry of R(q), summed, and their number.

    Unlike a plain residual, the score is free of the sky's own variance and of whatever the
    band's parameters absorb. So it stays sharp at high signal to noise, and points at the pair.
    """
    layout, weights = frame.problem.layout, frame.problem.weights
    n_local, first = layout.n_local, layout.n_columns
    rows, columns = np.triu_indices(layout.n_channels)
    d, e, u, v = first + rows, first + columns, layout.u[:n_local], layout.v[:n_local]
    statistic, count = np.zeros(len(d)), np.zeros(len(d))
    chunk = max(1, 2**21 // (len(d) * max(n_local, 1)))
    for start in range(0, layout.n_bands, chunk):
        bands = slice(start, start + chunk)
        gram, twice = frame.vectors[bands].mT @ frame.vectors[bands], 2 * weights[bands, None]
        at_u, at_v, root = gram[:, u], gram[:, v], errors.inverse_root[bands]
        overlap = at_u[:, :, d] * at_v[:, :, e] + at_u[:, :, e] * at_v[:, :, d]
        overlap = (root * (twice * frame.factors[bands, :n_local])[:, :, None]).mT @ overlap
        absorbed = (frame.local_gradient[bands, None] @ root @ overlap)[:, 0]
        score = twice * frame.residual[bands][:, d, e] - absorbed
        whole = twice * (gram[:, d, d] * gram[:, e, e] + gram[:, d, e] ** 2)
        left = whole - np.einsum("qlp,qlp->qp", overlap, overlap)
        tested = left > _ABSORBED * whole
        statistic += (tested * score**2 / np.where(tested, 2 * left, 1.0)).sum(axis=0)
        count += tested.sum(axis=0)
    squares = np.zeros((2, layout.n_channels, layout.n_channels))
    squares[:, rows, columns] = squares[:, columns, rows] = statistic, count
    return squares[0], squares[1]
