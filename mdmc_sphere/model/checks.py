"""Whether a model suits a set of channels and bands. None of this needs the data."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from mdmc_sphere.arrays import Bools, Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.model.noise.base import NoiseTerms, autos
from mdmc_sphere.model.shapes.base import Shape
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.model.theory import shape_parameters


def check_shapes(model: Model, channels: Sequence[str], n_bands: int) -> None:
    """Refuse a model whose arrays, channel names or gains do not suit the data."""
    n_channels = len(channels)
    for item in model.components:
        where = f"Component {item.name!r}"
        for key, values, wanted, per in [
            ("mixing", item.mixing, n_channels, "channel"),
            ("law", item.law and item.law.mixing(), n_channels, "channel"),
            (
                "spectrum",
                None if isinstance(item.spectrum, Shape) else item.spectrum,
                n_bands,
                "band",
            ),
        ]:
            if values is not None and len(np.asarray(values)) != wanted:
                raise InputError(
                    f"{where}: {key} has {len(np.asarray(values))} values, but there are "
                    f"{wanted} {per}s. Give one for each {per}."
                )
        pattern = mixing_pattern(item, n_channels)
        seen = int((pattern != 0).any(axis=1).sum())
        if pattern.shape[1] > seen:
            raise InputError(f"{where}: dim is {item.dim}, but {seen} channels see it. Lower dim.")
        reference = channel_number(item.reference, channels, f"{where}: reference")
        if reference is not None and not (pattern[reference] != 0).any():
            raise InputError(
                f"{where}: its mixing is 0 at the reference channel {channels[reference]!r}. "
                "Choose a channel that sees it."
            )
        if reference is not None:
            _check_reference(item, pattern, reference, channels[reference])
    _check_gains(model, channels)


def possible_references(pattern: Floats) -> Bools:
    """(D,): the channels at which a `mixing_pattern` can be made 1, 0, 0, ..."""
    free, first = np.isnan(pattern), pattern[:, 0]
    is_one = first == 1 if np.nan_to_num(first).any() else free[:, 0]
    # A free entry is cleared by taking away the first column, which must spare the fixed ones.
    cleared = (pattern == 0) | (free & free[first != 0].all(axis=0))
    return np.asarray(is_one & cleared[:, 1:].all(axis=1))


def _check_reference(item: Component, pattern: Floats, reference: int, name: str) -> None:
    """Refuse a reference that the known entries of the mixing would overrule."""
    if item.law is not None and item.law.reference != reference and np.nan_to_num(pattern).any():
        cause, mend = "its law already sets", "give it to emission_law"
    elif not possible_references(pattern)[reference]:
        row = "1" if pattern.shape[1] == 1 else "1 in the first column, and 0 in the others,"
        cause, mend = "the known entries of its mixing already set", f"make `mixing` {row} there"
    else:
        return
    raise InputError(
        f"Component {item.name!r}: {cause} what its map stands for, so it cannot be given at the "
        f"reference channel {name!r}. Remove `reference`, or {mend}."
    )


def check_noise(name: str, noise: NoiseTerms, channels: Sequence[str]) -> None:
    """Refuse given noise that is no power."""
    if (given := noise.given) is None:
        return
    powers = autos(given)
    good = np.isfinite(given).all(axis=2) & (powers >= 0) & ~noise.is_measured(powers == 0)
    if not good.all():
        q, d = np.argwhere(~good)[0]
        raise InputError(
            f"The {name} noise of channel {channels[d]!r} is {powers[q, d]:g} in band "
            f'{q}. Give a positive, finite power, widen the bands or use noise = "free".'
        )


def _check_gains(model: Model, channels: Sequence[str]) -> None:
    if model.gains is not None and np.size(model.gains) != len(channels):
        raise InputError(
            f"gains has {np.size(model.gains)} entries. Give one for each of the "
            f"{len(channels)} channels."
        )
    if model.calibrate is None:
        return
    against = calibrator(model, channels)
    # A column ties two channels' gains together only if its law is known in both.
    known = {
        item.name: (np.nan_to_num(mixing_pattern(item, len(channels))) != 0).any(axis=1)
        for item in model.components
    }
    if against is None:
        absolute = [
            c
            for c in model.components
            if c.spectrum is not None and "amplitude" not in shape_parameters(c)
        ]
        if not absolute:
            raise InputError(
                'calibrate = "absolute" needs a component of known law and known spectrum, '
                "without fit_amplitude. Add one, or calibrate against a channel."
            )
        reached = np.any([known[item.name] for item in absolute], axis=0)
    else:
        reached = np.arange(len(channels)) == against
    for _ in known:
        for rows in known.values():
            reached = reached | (rows & (rows & reached).any())
    if not reached.all():
        lost = ", ".join(repr(channels[d]) for d in np.flatnonzero(~reached).tolist())
        raise InputError(
            f"calibrate: no component of known law ties the gains of {lost} to the calibration. "
            "Give a component a law that is known, and not zero, there and at the calibrator."
        )


def mixing_pattern(component: Component, n_channels: int) -> Floats:
    """(D, dim): fixed entries (factors on the law, if any), and nan at the free ones."""
    shape = (n_channels, 1 if component.dim == "auto" else component.dim)
    if component.mixing is None:
        return np.full(shape, np.nan if component.law is None else 1.0)
    return np.broadcast_to(np.reshape(component.mixing, (n_channels, -1)), shape).astype(float)


def calibrator(model: Model, channels: Sequence[str]) -> int | None:
    """The channel whose gain is 1 by definition, if gains are relative."""
    if model.calibrate == "absolute":
        return None
    return channel_number(model.calibrate, channels, "calibrate")


def channel_number(which: int | str | None, channels: Sequence[str], key: str) -> int | None:
    """The index of a channel given by name or index."""
    if which is None:
        return None
    if isinstance(which, str) and which in channels:
        return channels.index(which)
    if isinstance(which, Integral) and not isinstance(which, bool) and 0 <= which < len(channels):
        return int(which)
    raise InputError(
        f"{key} is {which!r}, which is no channel. Use one of {', '.join(map(repr, channels))}, "
        f"or an index from 0 to {len(channels) - 1}."
    )
