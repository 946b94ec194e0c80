"""What limits a fit, as plain sentences that end in a mend."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import Notice, Severity
from mdmc_sphere.fitting.derivatives import Frame
from mdmc_sphere.fitting.detection import chance_limit, significances
from mdmc_sphere.fitting.fit import Fit, quality
from mdmc_sphere.fitting.gains import doubtful_gains, gains_are_far
from mdmc_sphere.fitting.mismatch import band_names
from mdmc_sphere.fitting.printing import POOR
from mdmc_sphere.fitting.solvers.restarts import calibrating_block
from mdmc_sphere.inference.errors import Errors
from mdmc_sphere.model.layout import Block, Layout
from mdmc_sphere.model.theory import shape_parameters

_NOT_CONVERGED = Notice(
    "The fit did not converge, so its values and errors may be wrong. Simplify the model (fewer "
    "components, a lower dim, known laws), or continue from this fit with `start`.",
    "not_converged",
    "wrong",
)
_ALIGNED = 0.99  # a squared cosine between laws; errors are then tenfold those of separate laws


def diagnose(fit: Fit, frame: Frame, errors: Errors) -> tuple[Notice, ...]:
    """Every warning that a fit deserves."""
    found = [] if fit.converged else [_NOT_CONVERGED]
    if fit.p_value < POOR:
        worst = int(np.argmax((fit.band_mismatch - fit.band_dof) / np.sqrt(fit.band_dof + 1)))
        text = (
            f"The model fits poorly: a mismatch of {fit.mismatch:.0f} for {fit.dof} degrees of "
            f"freedom, worst in {band_names(fit.spectra, [worst])}. The errors assume a true "
            "model. Try more components, free noise, gains or a wider mask."
        )
        found.append(Notice(text, "poor_fit", "wrong"))
    if quality(fit) == "too good":
        text = (
            f"The model fits better than chance allows: a mismatch of {fit.mismatch:.0f} where "
            f"{fit.expected_mismatch:.0f} is expected, as happens in under one sky in a hundred. "
            "The data may have more modes than were counted, so that the errors are too large and "
            "the p-value tests little. If the depth is uneven, give each channel's `hits`."
        )
        found.append(Notice(text, "too_good_fit"))
    if frame.problem.rounding > 0.1:
        text = (
            "Some channels agree so closely that rounding leaves the mismatch uncertain by up to "
            f"{frame.problem.rounding:.1g}, and the errors in doubt. Give simulated maps noise."
        )
        found.append(Notice(text, "rounding", "wrong"))
    blocks = frame.problem.layout.blocks
    faint = _undetected(frame, errors)
    seen = [block for block in blocks if block not in faint]
    checks: list[tuple[Iterable[str], str, Severity]] = [
        (map(_undetected_message, faint), "undetected", "advice"),
        (_aligned_laws(frame), "aligned_laws", "wrong"),
        (_proportional_spectra(frame, errors, seen), "proportional_spectra", "wrong"),
        (_ambiguous_gains(frame.problem.layout, frame.state.point.shared), "far_gains", "advice"),
        (_lost_calibrator(fit, frame, errors), "lost_calibrator", "wrong"),
        (_loose_gains(fit), "loose_gains", "wrong"),
        (_undetermined(fit), "undetermined", "wrong"),
        (_indices_at_limits(frame), "index_at_limit", "wrong"),
        (_shapes_at_limits(frame), "parameter_at_limit", "advice"),
        (_strained_priors(frame), "prior_in_tension", "wrong"),
    ]
    found += [Notice(text, code, severity) for texts, code, severity in checks for text in texts]
    return tuple(found)


def _is_clear(chi_squared: float, dof: int) -> bool:
    return dof > 0 and chi_squared > chance_limit(dof)


def _undetected(frame: Frame, errors: Errors) -> list[Block]:
    """The components whose free law, or whose subspace's weakest direction, rests on noise."""
    layout = frame.problem.layout
    if not layout.entry_rows.size:
        return []
    sizes = [int(layout.free[:, block.columns].sum()) // block.dim for block in layout.blocks]
    found = significances(frame, errors.curvature)
    return [
        block
        for block, size, chi_squared in zip(layout.blocks, sizes, found, strict=True)
        if size and not _is_clear(chi_squared, layout.n_bands + size)
    ]


def _loose_gains(fit: Fit) -> Iterator[str]:
    listed = ", ".join(
        f"{fit.spectra.channels[d]!r} ({fit.gains[d]:.3g} +- {fit.gain_error[d]:.2g})"
        for d in np.flatnonzero(doubtful_gains(fit.gains, fit.gain_error)).tolist()
    )
    if listed:
        yield (
            f"The gain is hardly determined, or not positive, in {listed}. A law's entry in such "
            "a channel, and any map or spectrum referred to it, is off by the factor by which "
            "that gain is wrong. Choose another `reference`, give a known law to an emission "
            "that is strong there, or remove `calibrate`."
        )


def _lost_calibrator(fit: Fit, frame: Frame, errors: Errors) -> Iterator[str]:
    """Whether the component that sets the gains is unseen, or can pass its power to others."""
    layout, weights = frame.problem.layout, frame.problem.weights
    if not layout.gain_rows.size:
        return
    block = calibrating_block(layout)
    name, term = block.component.name, block.terms.start
    if block.amplitude is not None:
        lost = not fit.amplitude[name] > 3 * fit.amplitude_error[name]
    elif block.component.spectrum is None and block.dim == 1:
        error, power = fit.spectrum_error[name], fit.spectrum[name]
        # `own` is the variance that would be left if the gains and laws were known.
        loose = (error > 0.2 * power) & (error**2 > 9 * errors.own[:, term, term])
        seen = significances(frame, errors.curvature)[layout.blocks.index(block)]
        lost = not _is_clear(seen, layout.n_bands + layout.gain_rows.size)
        lost |= weights @ loose > weights.sum() / 2
    else:
        return
    if lost:
        yield (
            f"With free gains the data do not determine {name!r}: it is too faint, or other "
            "components can take its power. Its spectrum, its map and the gains are unreliable. "
            "Remove `calibrate`, or lower dim."
        )


def _ambiguous_gains(layout: Layout, shared: Floats) -> Iterator[str]:
    if layout.calibrator is None or not gains_are_far(layout, shared):
        return
    known = [b.component for b in layout.blocks if layout.fixed[:, b.columns].any()]
    if len(known) == 1 and known[0].spectrum is None and len(layout.blocks) > 1:
        yield (
            f"The gains are far from 1, and such gains can give any emission the law of "
            f"{known[0].name!r}. Where the data cannot choose, it is taken to be the strongest in "
            f"channel {layout.channels[layout.calibrator]!r}. Check that its spectrum looks right."
        )


def _undetected_message(block: Block) -> str:
    name = block.component.name
    if block.dim > 1:
        return (
            f"One of the {block.dim} dimensions of {name!r} is not detected, so part of its "
            "mixing fits noise. Lower dim."
        )
    return (
        f"Component {name!r} is not detected, so its fitted law means little. "
        "Remove it, or give it a known law."
    )


def _aligned_laws(frame: Frame) -> Iterator[str]:
    """Pairs of which one's law lies along, or inside, the other's in nearly every band."""
    layout, weights = frame.problem.layout, frame.problem.weights
    columns = frame.vectors[:, :, : layout.n_columns]
    columns = columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
    gram = columns.mT @ columns
    for one, other in combinations(sorted(layout.blocks, key=lambda block: block.dim), 2):
        if not (_can_take(layout, one, other) or _can_take(layout, other, one)):
            continue
        overlap = (gram[:, one.columns, other.columns] ** 2).sum(axis=2).max(axis=1)
        if weights @ (overlap > _ALIGNED) < 0.9 * weights.sum():
            continue
        first, second = one.component.name, other.component.name
        if other.dim > 1:
            yield (
                f"The subspace {second!r} nearly contains the law of {first!r}, so power can pass "
                f"between them and neither spectrum is reliable. Lower the dim of {second!r}."
            )
        else:
            yield (
                f"Components {first!r} and {second!r} have nearly proportional laws, so only the "
                "sum of their powers is well measured. Merge them, or add a channel in which "
                "they differ."
            )


def _can_take(layout: Layout, taker: Block, giver: Block) -> bool:
    """Whether a free spectrum could take another's power, if their laws were alike.

    A shape resists that, unless a blind law is free to seek it out and its parameters give way.
    """
    is_sought = layout.free[:, taker.columns].any() and shape_parameters(giver.component)
    return taker.component.spectrum is None and (
        giver.component.spectrum is None or bool(is_sought)
    )


def _proportional_spectra(frame: Frame, errors: Errors, blocks: list[Block]) -> Iterator[str]:
    """Pairs of free laws that can be turned into each other, since their spectra share a shape."""
    layout, powers = frame.problem.layout, frame.state.powers
    # One fixed entry that is not zero only sets a scale; a second stops the turning.
    anchors = np.count_nonzero(layout.fixed, axis=0)
    absent = ~layout.free & (layout.fixed == 0)
    movable = (np.count_nonzero(layout.free, axis=0) > 0) & (anchors < 2)
    blind = [block for block in blocks if block.dim == 1 and movable[block.columns.start]]

    def covariance(one: Block, other: Block) -> Floats | float:
        fitted = one.component.spectrum is None and other.component.spectrum is None
        return errors.own[:, one.terms.start, other.terms.start] if fitted else 0.0

    for one, other in combinations(blind, 2):
        j, k = one.columns.start, other.columns.start
        if (absent[:, j] != absent[:, k]).any():
            continue
        spread = covariance(one, one), covariance(one, other), covariance(other, other)
        difference = _shape_difference(powers[:, j, j], powers[:, k, k], *spread)
        if not _is_clear(difference, layout.n_bands - 1):
            yield (
                f"Components {one.component.name!r} and {other.component.name!r} have spectra "
                "that may be proportional, so the data do not tell them apart; their sum and the "
                "other components stay valid. Make them one subspace (dim = 2), or fix a law."
            )


def _shape_difference(first: Floats, second: Floats, *covariance: Floats | float) -> float:
    """The least chi-squared of (first - ratio x second), over the ratios that the bands suggest.

    `covariance` is that of first with itself, of first with second, and of second with itself.
    """
    both = (first > 0) & (second > 0)
    if not both.any():
        return np.inf
    ratio = np.sort(first[both] / second[both])[:: 1 + len(first) // 64, None]
    variance = covariance[0] - 2 * ratio * covariance[1] + ratio**2 * covariance[2]
    variance = np.maximum(variance, (1e-6 * first) ** 2 + 1e-300)
    return float(((first - ratio * second) ** 2 / variance).sum(axis=1).min())


def _undetermined(fit: Fit) -> Iterator[str]:
    lost = {
        f"the power of {name!r}": np.isinf(error).reshape(len(error), -1).any(axis=1)
        for name, error in fit.spectrum_error.items()
    } | {"the noise": np.isinf(fit.noise_error).any(axis=1)}
    if names := [name for name, bands in lost.items() if bands.any()]:
        bands = np.flatnonzero(np.any(list(lost.values()), axis=0))
        yield (
            f"In {band_names(fit.spectra, bands)} the channels do not determine "
            f"{' or '.join(names)}: those values are arbitrary and their errors infinite. Keep to "
            "bands with more channels, or simplify the model (white or known noise, a lower dim)."
        )
    unknown = np.flatnonzero(np.isinf(np.diagonal(fit.covariance)))
    if unknown.size:
        listed = ", ".join(fit.parameters[n] for n in unknown[:6])
        more = f" and {unknown.size - 6} more" if unknown.size > 6 else ""
        yield (
            f"The data do not determine {listed}{more}: those values are arbitrary and their "
            "errors infinite. Fix them, or remove what they describe."
        )


def _indices_at_limits(frame: Frame) -> Iterator[str]:
    layout, shared = frame.problem.layout, frame.state.point.shared
    for n in _at_limits(layout, shared, layout.indices):
        index = layout.parameters[n]
        yield (
            f"The {index.key} of {index.owner!r} stopped at its limit of {shared[n]:g}, so its "
            "error bar does not apply. Fix it, or free the law."
        )


def _shapes_at_limits(frame: Frame) -> Iterator[str]:
    layout, shared = frame.problem.layout, frame.state.point.shared
    for n in _at_limits(layout, shared, layout.spectral):
        if layout.parameters[n].key != "amplitude" or shared[n] != 0:
            yield (
                f"{layout.names[n]} stopped at its limit of {shared[n]:g}, and its error is the "
                "one that it would have with no limit. Take an interval from `mdmc sample`."
            )


def _at_limits(layout: Layout, shared: Floats, places: slice) -> list[int]:
    stopped = ((shared <= layout.lower) | (shared >= layout.upper)) & ~layout.priors.is_fixed
    return (places.start + np.flatnonzero(stopped[places])).tolist()


def _strained_priors(frame: Frame) -> Iterator[str]:
    layout, shared = frame.problem.layout, frame.state.point.shared
    squares = layout.priors.precision * (shared - layout.priors.mean) ** 2
    for n in np.flatnonzero(squares > chance_limit(1)).tolist():
        yield (
            f"The data pull {layout.names[n]} to {shared[n] * layout.units[n]:.4g}, which is "
            f"{squares[n] ** 0.5:.1f} sigma from its prior. Check the prior and the model."
        )
