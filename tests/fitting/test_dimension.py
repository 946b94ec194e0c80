"""The automatic dimension, on spectra of known truth."""

import numpy as np
import pytest

from mdmc_sphere.errors import InputError
from mdmc_sphere.inference.dimension import choose_dimension
from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.spectra.matrices import SpectralMatrices

EDGES = np.arange(10, 251, 40)
GHZ = np.array([23.0, 33, 41, 61, 94, 150])
LAWS = np.stack([(GHZ / 23) ** -3, (GHZ / 150) ** 2, 1.0 * (GHZ == 23) + 0.9 * (GHZ == 41)], axis=1)


def observe(foregrounds, *, laws=LAWS, gains=1.0, seed=0):
    """Matrices of a CMB, and of foregrounds with these powers at l = 100."""
    rng, n_modes, matrices = np.random.default_rng(seed), np.diff(EDGES**2), []
    for ell, count in zip((EDGES[1:] + EDGES[:-1]) / 200, n_modes, strict=True):
        powers = np.array([ell**-2 * (1 + ell**2), *(np.array(foregrounds) * ell**-2.7)])
        mixing = np.column_stack([np.ones(6), laws[:, : len(foregrounds)]]) * np.sqrt(powers)
        root = np.hstack([(gains * mixing.T).T, 0.07 * np.eye(6)])
        modes = root @ rng.normal(size=(root.shape[1], count))
        matrices.append(modes @ modes.T / count)
    return SpectralMatrices(matrices, n_modes, edges=EDGES)


def choose(spectra, cmb=(1,) * 6):
    model = Model([Component("cmb", mixing=cmb), Component("galaxy", dim="auto")])
    return fit_quietly(spectra, model)


@pytest.mark.parametrize("foregrounds", [[3.0], [3.0, 1.0]])
def test_strong_foregrounds_are_counted(foregrounds):
    fit = choose(observe(foregrounds))
    choice = fit.dimension_choice
    assert (choice.component, choice.dim, choice.targets) == ("galaxy", len(foregrounds), ("cmb",))
    assert fit.mixing["galaxy"].size == 6 * choice.dim
    assert [each.dim for each in choice.candidates] == list(range(1, len(choice.candidates) + 1))
    assert choice.candidates[choice.dim - 1].mismatch == fit.mismatch
    assert choice.reason.startswith(f"Dimension {choice.dim} is the smallest that fits")


def test_an_emission_that_spoils_the_fit_is_counted_though_it_spares_the_map():
    laws = np.column_stack([LAWS[:, 0], np.zeros(6)])
    rest = 3 * np.outer(laws[:, 0], laws[:, 0]) + 0.07**2 * np.eye(6)
    weights = np.linalg.solve(rest, np.ones(6))
    # A pattern that the best weights already cancel.
    laws[[3, 4], 1] = np.array([weights[4], -weights[3]]) / weights[4]
    choice = choose(observe([3.0, 0.0005], laws=laws)).dimension_choice
    assert choice.candidates[0].p_value < 1e-4 < choice.candidates[1].p_value
    assert choice.candidates[choice.dim - 1].p_value > 0.01


def test_wrong_gains_are_not_taken_for_a_foreground():
    gains = 1 + 0.004 * np.array([0, 1, -1, 1, -1, 0])
    assert choose(observe([3.0], gains=gains)).dimension_choice.dim == 1


def test_a_dimension_that_cannot_win_is_only_sketched():
    rng, root = np.random.default_rng(1), np.column_stack([np.ones(6), LAWS[:, 0], np.eye(6) / 9])
    modes = root @ rng.normal(size=(300, 8, 500))
    spectra = SpectralMatrices(modes @ modes.mT / 500, np.full(300, 535))  # errors a little small
    model = Model([Component("cmb", mixing=(1,) * 6), Component("galaxy", dim="auto")])
    solved = []

    def sketch(fixed):
        return fit_quietly(spectra, fixed)

    fit = choose_dimension(spectra, model, lambda each: solved.append(each) or sketch(each), sketch)
    first, second = fit.dimension_choice.candidates
    assert [each.components[1].dim for each in solved] == [1]
    assert first.p_value < 0.05
    assert second.cost > 0  # even from a full search


def test_units_change_nothing():
    spectra, scale = observe([3.0, 1.0]), 10.0 ** np.array([-9, 4, 0, 9, -3, 1])
    scaled = SpectralMatrices(
        spectra.matrices * np.outer(scale, scale), spectra.n_modes, edges=EDGES
    )
    first, second = choose(spectra).dimension_choice, choose(scaled, scale).dimension_choice
    assert first.dim == second.dim
    for one, other in zip(first.candidates[:2], second.candidates, strict=False):
        assert one.excess == pytest.approx(other.excess, rel=0.01)


def test_no_known_law_is_needed():
    spectra = observe([3.0])
    bare = SpectralMatrices(spectra.matrices, spectra.n_modes)
    choice = fit_quietly(bare, Model([Component("sky", dim="auto")])).dimension_choice
    assert (choice.dim, choice.targets) == (2, ())


def test_too_few_channels_for_any_dimension():
    spectra = SpectralMatrices([[[2.0, 1.0], [1.0, 2.0]]], [100])
    with pytest.raises(InputError, match="parameters"):
        choose(spectra, cmb=[1, 1])
