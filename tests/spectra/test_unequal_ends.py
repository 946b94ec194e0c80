"""Under a mask, a sky must stay common to channels whose modes end at different multipoles."""

from functools import partial

import numpy as np
import pytest

from mdmc_sphere.errors import DataWarning
from mdmc_sphere.geometry.base import Map, Transform
from mdmc_sphere.geometry.harmonics import analyse, combine, draw_modes, synthesise
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.masks import make_weights
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.geometry.weighting import Weighting
from mdmc_sphere.inference.estimate import fit
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.measure import measure_spectra

pytestmark = pytest.mark.filterwarnings("ignore:.*leaked through the mask")

COARSE, FINE, PATCH = Sphere(32), Sphere(64), Patch((64, 64), (3e-3, 3e-3))
GALACTIC = Map(abs(FINE.directions()[2]) > 0.25, FINE)
ONE_THREAD = Transform(nthreads=1)


def draw_sky(geometry, fields, seed):
    rng = np.random.default_rng(seed)
    return {
        field: draw_modes(
            geometry,
            lambda ell: (ell >= 2) / (ell + 1) ** 2,
            lmax=geometry.lmax,
            rng=rng,
            field=field,
        )
        for field in fields
    }


def seen(sky, beam, geometry):
    smoothed = {
        field: combine(
            [(modes, partial(beam.transfer, field=field))],
            geometry=geometry,
            lmax=geometry.lmax,
            pixel_window=False,
        )
        for field, modes in sky.items()
    }
    return synthesise(smoothed, transform=ONE_THREAD)


def measure(maps, beams, ends, edges, mask):
    weights = make_weights([sky.geometry for sky in maps], mask=mask, nthreads=1)
    each = [
        analyse(
            Weighting(weights[sky.geometry]).apply(sky),
            lmax=end,
            pixel_window=False,
            transform=ONE_THREAD,
        )
        for sky, end in zip(maps, ends, strict=True)
    ]
    modes = {field: [one[field] for one in each] for field in each[0]}
    channels = [Channel(str(number), beam=beam) for number, beam in enumerate(beams)]
    finest = weights[maps[-1].geometry]
    return measure_spectra(modes, channels, Bands(edges), weights=finest, nthreads=1)


@pytest.mark.parametrize("fields", ["T", "EB"])
@pytest.mark.parametrize(
    ("geometries", "ends", "fwhm", "edges", "tolerance"),
    [
        # The transforms to two lmax differ slightly.
        ((FINE, FINE), (70, 191), 120, [2, 10, 20, 30, 60], 1e-6),
        ((PATCH, PATCH), (800, PATCH.lmax), 20, [100, 250, 400, 550, 700], 1e-9),
        # Here the pixels themselves differ.
        ((COARSE, FINE), (95, 191), 240, [2, 10, 20, 30, 45], 3e-4),
    ],
)
def test_one_sky_is_perfectly_correlated(fields, geometries, ends, fwhm, edges, tolerance):
    sky, beam = draw_sky(geometries[-1], fields, 0), Beam.gaussian(fwhm)
    maps = [seen(sky, beam, geometry) for geometry in geometries]
    mask = None if PATCH in geometries else GALACTIC
    for spectra in measure(maps, [beam] * 2, ends, edges, mask).values():
        (first, cross), (_, second) = spectra.matrices.transpose(1, 2, 0)
        assert abs(1 - cross**2 / (first * second)).max() < tolerance


@pytest.mark.parametrize("fields", ["T", "EB"])
@pytest.mark.parametrize(
    ("geometry", "ends", "fwhm", "edges"),
    [
        (FINE, (120, 191), 120, [2, 10, 20, 30, 60]),
        (PATCH, (1000, PATCH.lmax), 20, [100, 250, 400, 550]),
    ],
)
def test_bandpowers_do_not_depend_on_a_distant_end(fields, geometry, ends, fwhm, edges):
    beam, mask = Beam.gaussian(fwhm), GALACTIC if geometry == FINE else None
    sky = seen(draw_sky(geometry, fields, 1), beam, geometry)
    short, long = (measure([sky], [beam], [end], edges, mask) for end in ends)
    for field in fields:
        np.testing.assert_allclose(short[field].matrices, long[field].matrices, rtol=1e-3)


def test_a_true_model_fits_deep_maps_at_two_nsides():
    geometries, dusty = [COARSE, COARSE, FINE, FINE, FINE], np.array([0.1, 0.2, 0.5, 2, 10])
    beams = [Beam.gaussian(fwhm) for fwhm in (240, 200, 120, 100, 60)]
    cmb, dust = draw_sky(FINE, "T", 2), draw_sky(FINE, "T", 3)
    rng, maps = np.random.default_rng(4), []
    for geometry, beam, factor in zip(geometries, beams, dusty, strict=True):
        values = seen(cmb, beam, geometry).values + factor * seen(dust, beam, geometry).values
        maps.append(Map(values + 0.01 * rng.standard_normal(geometry.shape), geometry))
    ends = [geometry.lmax for geometry in geometries]
    spectra = measure(maps, beams, ends, [2, 10, 20, 30, 45, 60], GALACTIC)["T"]
    model = Model([Component("cmb", mixing=np.ones(5)), Component("dust", mixing=dusty)])
    result = fit(spectra, model)
    assert result.mismatch < 1.5 * result.dof


def test_one_channel_that_ends_with_its_bands_is_named():
    beam = Beam.gaussian(240)
    sky = seen(draw_sky(FINE, "T", 0), beam, FINE)
    with pytest.warns(DataWarning, match="The modes of 0 end at l = 29"):
        measure([sky, sky], [beam] * 2, [29, 100], [2, 15, 30, 60], GALACTIC)
