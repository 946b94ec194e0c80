"""A geometry that the package has never heard of runs through the stages."""

from dataclasses import dataclass

import ducc0
import numpy as np
import pytest
from scipy.spatial import KDTree

import mdmc_sphere as mdmc
from mdmc_sphere.geometry.grids import TorusGrid
from mdmc_sphere.geometry.harmonics import draw_modes, synthesise
from mdmc_sphere.geometry.pixels import GEOMETRIES, register
from mdmc_sphere.geometry.preview import preview
from mdmc_sphere.geometry.spherical.alm import AlmLayout
from mdmc_sphere.geometry.spherical.pixels import SphericalPixels
from mdmc_sphere.io.maps.writing import write_map


@dataclass(frozen=True)
class Gauss:
    """Samples on Gauss-Legendre rings."""

    lmax: int
    frame: str | None = None

    shape = property(lambda self: (self.lmax + 1, 2 * self.lmax + 2))
    pixel_area = property(lambda self: 4 * np.pi / np.prod(self.shape))
    safe_lmax = property(lambda self: self.lmax)

    def directions(self):
        theta = ducc0.misc.GL_thetas(self.shape[0])[:, None]
        x_iy = np.sin(theta) * np.exp(2j * np.pi * np.arange(self.shape[1]) / self.shape[1])
        return np.array(np.broadcast_arrays(x_iy.real, x_iy.imag, np.cos(theta)))

    def layout(self, lmax):
        return AlmLayout(lmax, lambda lmax, polarised: np.ones(lmax + 1))

    def to_modes(self, maps, lmax, transform):
        return GaussPixels(self).integrate(maps, lmax, spin=2 * (len(maps) - 1))

    def to_maps(self, modes, lmax, transform):
        return GaussPixels(self).evaluate(modes, lmax, spin=2 * (len(modes) - 1))


class GaussPixels(SphericalPixels):
    areas = property(lambda self: ducc0.misc.GL_weights(*self.geometry.shape)[:, None])

    def describe(self):
        return f"{self.geometry.shape[0]} Gauss-Legendre rings"

    def rings(self):
        rows, columns = self.geometry.shape
        nphi = np.full(rows, columns, np.uint64)
        theta, start = ducc0.misc.GL_thetas(rows), np.cumsum(nphi) - nphi
        return {"theta": theta, "nphi": nphi, "phi0": np.zeros(rows), "ringstart": start}

    def locate(self, directions):
        centres = self.geometry.directions().reshape(3, -1).T
        return KDTree(centres).query(np.moveaxis(directions, 0, -1))[1]

    def distance(self, kept, reach, nthreads):
        centres = np.moveaxis(self.geometry.directions(), 0, -1)
        return KDTree(centres[~kept]).query(centres)[0].astype(np.float32)

    def graph(self):
        return self.geometry, TorusGrid(*self.geometry.shape)


@pytest.fixture
def rings():
    register(Gauss, GaussPixels)
    yield Gauss(63)
    del GEOMETRIES[Gauss]


def observe(rings):
    rng = np.random.default_rng(0)
    cmb, dust, *noise = (
        synthesise({"T": draw_modes(rings, lambda ell, cl=cl: cl, lmax=63, rng=rng)}).values
        for cl in (1, 4, 0.001, 0.001, 0.001, 0.001)
    )
    skies = cmb + np.multiply.outer([0.1, 0.5, 1, 3], dust) + noise
    return [mdmc.Map(sky, rings) for sky in skies], cmb, dust


def test_a_toy_geometry_runs_through_the_stages(rings):
    maps, cmb, dust = observe(rings)
    mask = mdmc.Map(abs(rings.directions()[0]) > 0.2, rings)
    options = {"mask": mask, "pixel_window": False}

    spectra = mdmc.spectral_matrices(maps, bands=[4, 16, 28, 40, 52], **options)
    components = [mdmc.Component("cmb", mixing=np.ones(4)), mdmc.Component("dust", dim=1)]
    fit = mdmc.fit(spectra, mdmc.Model(components))
    found = mdmc.separate(mdmc.make_filter(fit), maps, **options)

    error = np.sqrt(np.diagonal(fit.spectrum_covariance["cmb"]))
    assert np.all(abs(fit.spectrum["cmb"] - 1) < 3 * error)
    np.testing.assert_allclose(error / fit.spectrum["cmb"], np.sqrt(2 / spectra.n_modes), rtol=0.1)
    inside = found.trusted.values > 0
    assert np.corrcoef(found.maps["cmb"].values[inside], cmb[inside])[0, 1] > 0.75
    assert abs(np.corrcoef(found.maps["cmb"].values[inside], dust[inside])[0, 1]) < 0.1
    assert preview(found.maps["cmb"], width=64).shape == (32, 64)


def test_a_toy_geometry_runs_from_files_to_files(rings, tmp_path):
    channels = []
    for name, sky in zip("abcd", observe(rings)[0], strict=True):
        write_map(tmp_path / f"{name}.fits", sky)
        channels.append({"name": name, "map": tmp_path / f"{name}.fits", "fwhm_arcmin": 0})
    components = [{"name": "cmb", "mixing": [1, 1, 1, 1]}, {"name": "dust", "dim": 1}]
    config = {"channel": channels, "component": components, "pixel_window": False}
    result = mdmc.run(config, tmp_path / "out", report=False)

    stored = mdmc.load_result(tmp_path / "out")
    assert stored.geometry == stored.maps["cmb"].geometry == rings
    np.testing.assert_array_equal(stored.maps["cmb"].values, result.maps["cmb"].values)
