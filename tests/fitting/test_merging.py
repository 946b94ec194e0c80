"""The search in merged bands."""

from dataclasses import replace

import numpy as np
import pytest

from mdmc_sphere.fitting.mismatch import evaluate, pose
from mdmc_sphere.fitting.solvers import merging, search
from mdmc_sphere.fitting.solvers.scoring import descend
from mdmc_sphere.fitting.solvers.warm_start import resume
from mdmc_sphere.inference.estimate import fit_quietly


@pytest.fixture
def merged_by_twos(monkeypatch):
    """The toy's 8 bands are merged, into about half as many."""
    monkeypatch.setattr(merging, "WIDE_BANDS", 4)
    monkeypatch.setattr(search, "_SAVING", np.inf)


def test_merged_bands_obey_the_same_model(case, merged_by_twos):
    sky, model = case
    spectra = sky.spectra()
    problem = pose(spectra, model)
    truth = resume(problem, fit_quietly(spectra, model))
    merged = merging.merge_bands(problem)
    wide, firsts = merged.wide, np.unique(merged.group, return_index=True)[1]
    assert wide.layout.n_bands < problem.layout.n_bands
    assert wide.weights.sum() == pytest.approx(problem.weights.sum())
    assert (wide.active[merged.group] == problem.active).all()
    start = evaluate(wide, replace(truth, local=truth.local[firsts]))
    held = np.ones(len(truth.shared), dtype=bool)
    assert descend(wide, start, max_steps=20, frozen=held).state.mismatch < 1e-3


def test_the_merged_search_ends_at_the_optimum_near_the_truth(case, request):
    sky, model = case
    spectra = sky.draw(1)
    best = fit_quietly(spectra, model, start=fit_quietly(sky.spectra(), model))
    request.getfixturevalue("merged_by_twos")
    found = fit_quietly(spectra, model)
    assert found.converged
    assert found.mismatch < best.mismatch + 0.01


def test_many_bands_of_coloured_noise(toy):
    sky, repeat = toy.correlated(), np.repeat(np.arange(8), 15)
    colour = 1 + (np.arange(3, 24, 3) / np.arange(1, 121)[:, None]) ** 1.5
    names = "powers", "white", "n_modes", "active"
    sky = sky.but(noise=sky.noise[repeat] * colour, **{n: getattr(sky, n)[repeat] for n in names})
    spectra, model = sky.draw(0), sky.subspace()
    assert search._worth_merging(pose(spectra, model))
    best = fit_quietly(spectra, model, start=fit_quietly(sky.spectra(), model))
    assert fit_quietly(spectra, model).mismatch == pytest.approx(best.mismatch, abs=0.01)
