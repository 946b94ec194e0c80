"""Which components are correlated with which."""

from collections.abc import Sequence

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.model.checks import mixing_pattern
from mdmc_sphere.model.spec import Component


def correlated_pairs(components: Sequence[Component]) -> list[tuple[int, int]]:
    """The places of each component that names another, and of that other. No pair repeats."""
    names, pairs = [item.name for item in components], []
    for n, item in enumerate(components):
        pairs += [(n, m) for m in map(names.index, item.correlated_with) if (m, n) not in pairs]
    return pairs


def free_groups(components: Sequence[Component]) -> list[list[int]]:
    """All the components' places, with correlated ones of free spectrum gathered together.

    A group has one positive matrix in each band, so all its members may be correlated.
    """
    labels = np.arange(len(components))
    for n, m in correlated_pairs(components):
        if components[n].spectrum is None:
            labels[labels == max(labels[n], labels[m])] = min(labels[n], labels[m])
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]


def check_correlations(components: Sequence[Component], n_channels: int) -> None:
    """Refuse a free law that could take in any amount of a law that it is correlated with."""
    for group in free_groups(components):
        patterns = {components[n].name: mixing_pattern(components[n], n_channels) for n in group}
        for name, free in patterns.items():
            for other, taken in patterns.items():
                covers = (np.isnan(free)[:, :, None] | (taken == 0)[:, None]).all(axis=0)
                if other != name and covers.any():
                    raise InputError(
                        f"Components {name!r} and {other!r} are correlated, and the law of "
                        f"{name!r} is free, so nothing tells them apart. Give it a law, or make "
                        "the two one subspace with a higher dim."
                    )
