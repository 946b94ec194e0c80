"""Counting parameters against data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Bools, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.model.checks import check_shapes
from mdmc_sphere.model.layout import Layout
from mdmc_sphere.model.moments import with_moments
from mdmc_sphere.model.spec import Model
from mdmc_sphere.model.theory import Windows
from mdmc_sphere.spectra.matrices import SpectralMatrices


def check_model(
    model: Model, n_channels: int, n_bands: int, *, channels: Sequence[str] | None = None
) -> None:
    """Refuse a model that cannot be fitted to so many channels and bands. This needs no data.

    Raises
    ------
    InputError
        If an array has the wrong length, a channel is unknown, nothing determines a gain, or
        there are more parameters than data.

    Examples
    --------
    >>> check_model(Model.blind(3), n_channels=6, n_bands=32)
    """
    names = [str(d) for d in range(n_channels)] if channels is None else list(channels)
    # Which values of the noise matter is known only once the bands that each channel reaches are.
    matrices = np.tile(np.eye(n_channels), (n_bands, 1, 1))
    modes, edges = np.full(n_bands, 2 * n_channels), 2 + np.arange(n_bands + 1)
    blank = SpectralMatrices(matrices, modes, edges=edges)
    blank = replace(blank, differences=(blank,))
    smallest = [replace(c, dim=1) if c.dim == "auto" else c for c in model.components]
    model = with_moments(replace(model, components=smallest))
    check_shapes(model, names, n_bands)
    windows = Windows.of(blank, ())
    layout = Layout(model, names, np.ones(n_channels), windows, model.noise_form.terms(blank))
    check_count(layout, blank.active)


def count_data(layout: Layout, active: Bools) -> Ints:
    """(Q,): the distinct numbers measured in each band."""
    present = active.sum(axis=1)
    measured = layout.noise.count(layout.noise.is_measured(active))
    return present * (present + 1) // 2 + measured


def check_count(layout: Layout, active: Bools) -> None:
    """Refuse more parameters than data, in the fullest band or over all bands."""
    present = active.sum(axis=1)
    data = count_data(layout, active)
    local = layout.noise_terms.start + layout.noise.count(active)
    shared = layout.n_free_shared
    if (local > data).all():
        q = int(np.argmax(present))
        raise InputError(
            f"The model has {local[q]} parameters in each band, but {present[q]} channels give "
            f"only {data[q]} numbers there. {_mend(layout)}"
        )
    # A band with too few channels is reported after the fit; it constrains nothing shared.
    total = int(np.minimum(local, data).sum()) + shared
    if total > data.sum():
        raise InputError(
            f"The model has {total} parameters, {shared} of them shared by all bands, but the "
            f"spectral matrices hold only {data.sum()} numbers. {_mend(layout)}"
        )


def _mend(layout: Layout) -> str:
    if layout.n_channels == 1 and layout.noise.given is None:
        return "One channel cannot tell sky from noise: give known noise, or add channels."
    mends = ["Lower dim" if layout.subspaces else "Remove a component"]
    if layout.noise.is_blind:
        mends.append('use noise = "white" or known noise')
    if layout.entry_rows.size:
        mends.append("fix emission laws")
    return ", ".join(mends) + " or add channels."
