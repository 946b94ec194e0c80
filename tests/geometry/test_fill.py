import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdmc_sphere.geometry import fill as fill_module
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.fill import prepare_fill
from mdmc_sphere.geometry.harmonics import analyse, combine, synthesise
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch

geometries = st.one_of(
    st.builds(Sphere, st.sampled_from([1, 2, 3, 6, 8])),
    st.builds(
        Patch,
        st.tuples(st.integers(2, 19), st.integers(2, 19)),
        st.just((0.01, 0.02)),
        st.booleans(),
    ),
)


@given(geometries, st.floats(0, 1), st.integers(0, 99))
def test_the_fill_is_linear_bounded_and_leaves_kept_pixels_alone(geometry, share, seed):
    rng = np.random.default_rng(seed)
    score = rng.random(geometry.shape)
    kept = score >= share * score.max()
    first, second = 5 + rng.random((2, *geometry.shape))
    sky = Map(np.where(kept, [first, second, first - 3 * second], np.nan), geometry)

    fill = prepare_fill(Map(kept, geometry))
    filled = fill.apply(sky)
    np.testing.assert_array_equal(fill.crop(filled).values[:, kept], sky.values[:, kept])
    first, second, mixed = filled.values
    np.testing.assert_allclose(mixed, first - 3 * second, equal_nan=False)
    assert 5 <= first.min() <= first.max() <= 6


@pytest.mark.parametrize("relax_all_below", [300, 300_000])
def test_a_harmonic_function_is_restored(monkeypatch, relax_all_below):
    monkeypatch.setattr(fill_module, "_RELAX_ALL_BELOW", relax_all_below)
    patch = Patch((128, 128), (1e-3, 1e-3))
    y, x = (np.indices(patch.shape) - 61.3) / 30
    values, kept = x * y + x, np.hypot(x, y) > 1
    fill = prepare_fill(Map(kept, patch))
    filled = fill.crop(fill.apply(Map(values * kept, patch))).values
    # One pass down the grids does not converge, but it restores 99% of the variance.
    assert np.var((filled - values)[~kept]) < 0.01 * np.var(values[~kept])


def test_a_bright_galaxy_does_not_ring_into_the_kept_sky(data):
    sphere, lmax = Sphere(128), 200
    sky = Map(hp.read_map(data / "sky" / "wmap_band_smth_imap_r7_9yr_K_v5.fits"), sphere)
    kept = hp.read_map(data / "sky" / "com_mask_cutoff_0.9_nside_128.fits") > 0

    def change(values):
        """What cutting the map off at lmax does to the kept pixels."""
        smooth = synthesise(analyse(Map(values, sphere), lmax=lmax))
        return np.std((smooth.values - sky.values)[kept])

    filled = change(prepare_fill(Map(kept, sphere)).apply(sky).values)
    assert filled < 0.3 * change(sky.values)
    assert filled < 0.4 * change(sky.values * kept)


def test_opposite_edges_of_a_patch_do_not_mix():
    patch = Patch((100, 120), (1e-3, 1e-3))
    ramp = np.indices(patch.shape)[1] / 120
    fill = prepare_fill(Map(np.ones(patch.shape), patch))

    def smoothed(sky):
        modes = analyse(sky, lmax=patch.lmax)["T"]
        terms = [(modes, lambda ell: np.exp(-0.5 * (ell * 1.5e-3) ** 2))]
        total = combine(terms, geometry=sky.geometry, lmax=patch.lmax, pixel_window=True)
        return synthesise({"T": total})

    bordered = fill.crop(smoothed(fill.apply(Map(ramp, patch)))).values
    wrapped = smoothed(Map(ramp, patch)).values
    assert np.std(bordered - ramp) < 0.1 * np.std(wrapped - ramp)
