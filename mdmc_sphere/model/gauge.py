"""The rule that fixes what the data cannot: the scale, sign and order of free components."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.model.checks import mixing_pattern, possible_references
from mdmc_sphere.model.layout import Block, Layout, Point, compose


@dataclass(frozen=True)
class Gauge:
    """A point in the form that is reported."""

    point: Point
    pivots: Bools  # (D, K) free entries of the mixing that the rule has set
    references: tuple[int | None, ...]  # by component


def fix_gauge(
    layout: Layout,
    point: Point,
    weights: Floats,
    *,
    earlier: Mapping[str, list[int]] | None = None,
    avoid: Bools | None = None,
) -> Gauge:
    """Order, scale and turn the free components. The matrices R(q) stay as they are.

    `weights`, (Q, D), count each band's modes in each channel. `earlier` holds, by component,
    the pivot channels of a fit whose order and pivots are to be kept. The channels in `avoid`,
    (D,), are a default reference only for a component that the others hardly see.
    """
    shared = point.shared.copy()
    if layout.calibrator is None and np.sign(shared[layout.gains]).sum() < 0:
        # Spectra cannot show the common sign of absolute gains, so most are made positive.
        shared[: layout.gains.stop] *= -1
    gains = layout.all_gains(shared)
    mixing, (powers, noise) = layout.mixing(shared), layout.powers(point)
    shares = power_shares(layout, mixing, powers, noise, weights)
    if earlier is None:
        order = _order(layout, mixing, shares)
        columns = np.arange(layout.n_columns)
        for block, n in zip(layout.blocks, order, strict=True):
            columns[block.columns] = np.arange(layout.n_columns)[layout.blocks[n].columns]
        mixing, powers, shares = (
            mixing[:, columns],
            powers[:, columns][:, :, columns],
            shares[order],
        )
    pivots = np.zeros(layout.free.shape, dtype=bool)
    references = []
    for block, share in zip(layout.blocks, shares, strict=True):
        own = block.columns
        possible = possible_references(mixing_pattern(block.component, layout.n_channels))
        default = _default_reference(share * possible if possible.any() else share, avoid)
        wanted = (earlier or {}).get(block.component.name) or [default]
        if block.reference is not None and block.reference != wanted[0]:
            wanted = [block.reference]
        turn, reference = _turn(layout, block, mixing, gains, wanted, pivots)
        back = np.linalg.inv(turn)
        mixing[:, own] = mixing[:, own] @ turn
        powers[:, own] = back @ powers[:, own]
        powers[:, :, own] = powers[:, :, own] @ back.T
        if block.amplitude is not None:
            shared[block.amplitude] *= back[0, 0] ** 2
        for pair, place in layout.theory.correlations.items():
            shared[place] *= np.sign(back[0, 0]) if own.start in pair else 1.0
        references.append(reference if block.dim == 1 or possible[wanted[0]] else None)
    shared[layout.entries] = mixing[layout.free]
    return Gauge(layout.point(shared, powers, noise), pivots, tuple(references))


def _default_reference(share: Floats, avoid: Bools | None) -> int:
    preferred = share if avoid is None else share * ~avoid
    return int(np.argmax(preferred if preferred.max() > 1e-3 * share.max() else share))


def power_shares(
    layout: Layout, mixing: Floats, powers: Floats, noise: Floats, weights: Floats
) -> Floats:
    """(components, D): each component's share of each channel's power, averaged over modes."""
    total = np.abs(np.einsum("qdd->qd", compose(mixing, powers, noise))) + 1e-300
    shares = []
    for block in layout.blocks:
        own = mixing[:, block.columns]
        power = (own @ powers[:, block.columns, block.columns] * own).sum(axis=2)
        # The small second term ranks the channels of a component that has no power at all.
        share = (weights * np.abs(power) / total).sum(axis=0) / weights.sum(axis=0)
        shares.append(share + 1e-200 * (own**2).sum(axis=1))
    return np.array(shares)


def interchangeable(layout: Layout) -> list[list[int]]:
    """Groups of two or more components that the model describes alike."""
    groups: dict[tuple[bytes, bool], list[int]] = {}
    for n, block in enumerate(layout.blocks):
        item, free = block.component, layout.free[:, block.columns]
        is_alone = any(group.columns == block.columns for group in layout.groups)
        if is_alone and not layout.fixed[:, block.columns].any():
            groups.setdefault((free.tobytes(), item.allow_negative), []).append(n)
    return [group for group in groups.values() if len(group) > 1]


def _order(layout: Layout, mixing: Floats, shares: Floats) -> list[int]:
    """Which fitted component goes into each place of the model."""
    order = list(range(len(layout.blocks)))
    named = layout.channels != tuple(map(str, range(layout.n_channels)))
    for group in interchangeable(layout):
        if named:
            left = sorted(group, key=lambda n: _slope(layout, mixing[:, layout.blocks[n].columns]))
        else:
            left = sorted(group, key=lambda n: -shares[n].sum())
        wanted = {n: d for n in group if (d := layout.blocks[n].reference) is not None}
        if len(wanted) == len(group) and len(set(wanted.values())) == 1:
            wanted = {}
        for place, channel in wanted.items():
            order[place] = left.pop(int(np.argmax(shares[left, channel])))
        for place in group:
            if place not in wanted:
                order[place] = left.pop(0)
    return order


def _slope(layout: Layout, columns: Floats) -> float:
    """How fast a law rises along the channels, taken in the natural order of their names.

    A change of units adds the same amount to every component's slope, so their order stays.
    """

    def natural(d: int) -> list[str]:
        return [part.zfill(12) for part in re.findall(r"\d+|\D+", layout.channels[d])]

    size = np.linalg.norm(columns[sorted(range(layout.n_channels), key=natural)], axis=1)
    rank = np.flatnonzero(size)
    return float((rank - rank.mean()) @ np.log(size[rank]))


def _turn(
    layout: Layout, block: Block, mixing: Floats, gains: Floats, wanted: list[int], pivots: Bools
) -> tuple[Floats, int | None]:
    """The T that takes a component's columns to B T, and its reference. Marks the `pivots`."""
    own, law = mixing[:, block.columns], block.component.law
    first = wanted[0]
    anchored = np.count_nonzero(layout.fixed[:, block.columns], axis=0) > 0
    turn = np.eye(block.dim)
    if block.dim == 1 and block.has_free_scale and not anchored[0] and own[first, 0] != 0:
        pivots[first, block.columns] = True
        return turn * gains[first] / (layout.scale[first] * own[first, 0]), first
    # The least free columns go first, since only the freer ones can step out of their way.
    freedom = np.bincount(layout.gauge_columns, minlength=layout.n_columns)[block.columns]
    order = np.argsort(freedom, kind="stable").tolist()
    for done, n in enumerate(order):
        k = block.columns.start + n
        moves = layout.gauge_moves[block.columns][:, layout.gauge_columns == k]
        if moves.size:
            rows = _pivot_rows(own @ moves, wanted)
            start, units = turn[:, n] * anchored[n], np.diag(gains[rows] / layout.scale[rows])
            # A column with a fixed entry is 0 at its pivots, unless that repeats another column.
            for target in [units[min(n, len(rows) - 1)] * (not anchored[n]), *units]:
                shift = np.linalg.solve(own[rows] @ moves, target - own[rows] @ start)
                turn[:, n] = start + moves @ shift
                if done == 0 or _independent(own @ turn[:, order[: done + 1]]):
                    break
            pivots[rows, k] = True
    if block.dim > 1:
        return turn, first
    if anchored[0]:
        return turn, block.reference if law is None else law.reference
    if not block.has_free_scale:
        return turn * np.copysign(1.0, own[first, 0] * gains[first]), None
    return turn, first


def _independent(columns: Floats) -> bool:
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return bool(np.linalg.svd(columns, compute_uv=False)[-1] > 1e-11)


def _pivot_rows(columns: Floats, wanted: list[int]) -> list[int]:
    """The `wanted` channels, where they see the columns, then those that best tell them apart."""
    rest = np.linalg.qr(columns)[0]
    rows: list[int] = []
    for n in range(columns.shape[1]):
        sizes = np.linalg.norm(rest, axis=1)
        usable = n < len(wanted) and sizes[wanted[n]] > 1e-12
        rows.append(wanted[n] if usable else int(np.argmax(sizes)))
        direction = rest[rows[-1]] / sizes[rows[-1]]
        rest = rest - np.outer(rest @ direction, direction)
    return rows


def reported_jacobian(layout: Layout, gauge: Gauge) -> tuple[Floats, Bools]:
    """d(shared) / d(reported parameters), (G, G'), and which shared parameters are reported.

    Reported parameters are in the channels' own units, with the gains taken out of the mixing.
    """
    shared, rows = gauge.point.shared, layout.entry_rows
    gains = layout.all_gains(shared)
    diagonal = 1 / layout.units
    diagonal[layout.entries] = (gains / layout.scale)[rows]
    jacobian = np.diag(diagonal)
    laws = shared[layout.entries] / gains[rows]
    jacobian[layout.entries, layout.gains] = laws[:, None] * (rows[:, None] == layout.gain_rows)
    reported = ~layout.priors.is_fixed
    reported[layout.entries] = ~gauge.pivots[layout.free]
    return jacobian[:, reported], reported
