"""Starting from an earlier fit."""

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.fitting.mismatch import Problem, evaluate
from mdmc_sphere.fitting.solvers.starts import complete, guess_noise, nominal_shared
from mdmc_sphere.model.layout import Point
from mdmc_sphere.model.noise.base import autos


def resume(problem: Problem, earlier: Fit) -> Point:
    """The point of an earlier fit. Powers that do not carry over are taken from the data."""
    layout = problem.layout
    if len(earlier.gains) != layout.n_channels:
        raise InputError(
            f"`start` has {len(earlier.gains)} channels and the data have {layout.n_channels}. "
            "Start from a fit to the same channels."
        )
    shared = nominal_shared(layout)
    shared[layout.gains] = earlier.gains[layout.gain_rows]
    if layout.calibrator is not None:
        shared[layout.gains] /= earlier.gains[layout.calibrator]
    mixing = np.zeros(layout.free.shape)
    for block in layout.blocks:
        name, law = block.component.name, block.component.law
        if name not in earlier.mixing or earlier.mixing[name].size != mixing[:, block.columns].size:
            raise InputError(
                f"`start` has no component {name!r} of dim {block.dim}. "
                "Start from a fit of the same components."
            )
        mixing[:, block.columns] = earlier.mixing[name].reshape(-1, block.dim)
        if law is not None and name in earlier.indices:
            known = law.indices | earlier.indices[name]
            shared[block.indices] = [known[index] for index in law.free]
    shared[layout.entries] = (mixing * (earlier.gains / layout.scale)[:, None])[layout.free]
    fresh = complete(problem, shared, layout.mixing(shared), guess_noise(problem))
    if earlier.noise.shape != problem.active.shape:
        return fresh
    powers, noise = (
        layout.powers(fresh)[0],
        earlier.noise_matrices / np.outer(layout.scale, layout.scale),
    )
    shared[layout.n_mixing :] = fresh.shared[layout.n_mixing :]
    for block in layout.blocks:
        name, own = block.component.name, block.columns
        power = earlier.spectrum[name].reshape(-1, block.dim, block.dim)
        is_signed = block.dim > 1 or block.component.allow_negative
        powers[:, own, own] = power if is_signed else np.maximum(power, 0.0)
        if block.amplitude is not None and name in earlier.amplitude:
            shared[block.amplitude] = earlier.amplitude[name]
    blocks = {block.component.name: block.columns for block in layout.blocks}
    for (one, other), power in earlier.cross_spectrum.items():
        if one in blocks and other in blocks:
            cross = powers[:, blocks[one], blocks[other]]
            cross[:] = power.reshape(cross.shape)
            powers[:, blocks[other], blocks[one]] = cross.mT
    for n in range(layout.spectral.start, layout.spectral.stop):
        shared[n] = earlier.parameter_value.get(layout.names[n], shared[n])
    if earlier.noise_model == layout.model.noise_model:
        shared[layout.levels] = layout.noise.levels(autos(noise), 1.0 * earlier.spectra.active)
    carried = layout.point(np.clip(shared, layout.lower, layout.upper), powers, noise)
    np.maximum(carried.local, layout.floor, out=carried.local, where=layout.bounded)
    return min(carried, fresh, key=lambda point: evaluate(problem, point).mismatch)


def pivot_channels(earlier: Fit) -> dict[str, list[int]]:
    """By component, the channels at which a fit's gauge rule set the mixing to the identity."""
    pivots = {}
    for name, mixing in earlier.mixing.items():
        mixing = mixing.reshape(len(mixing), -1)
        ones = (mixing == 1) & (earlier.mixing_error[name].reshape(mixing.shape) == 0)
        others = [int(np.argmax(column)) for column in ones.T[1:] if column.any()]
        reference = earlier.reference[name]
        pivots[name] = [] if reference is None else [reference, *others]
    return pivots
