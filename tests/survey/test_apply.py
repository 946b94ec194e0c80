import json
import warnings
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import mdmc_sphere as mdmc
from mdmc_sphere.report.maps import mask_panels
from mdmc_sphere.survey.map_sets import find_sets

pytestmark = pytest.mark.filterwarnings("error::mdmc_sphere.errors.DataWarning")


def fitted(config, out=None):
    with warnings.catch_warnings(action="ignore"):
        return mdmc.run(config, out, report=False)


@pytest.fixture(scope="module")
def folder(toy, tmp_path_factory):
    out = tmp_path_factory.mktemp("fitted")
    fitted(toy.config(mask={"map": toy.folder / "mask.fits"}), out)
    return out


@pytest.fixture(scope="module")
def result(folder):
    return mdmc.load_result(folder)


def written(toy, folder, change=lambda sky: sky, **options):
    folder.mkdir(exist_ok=True)
    pairs = zip(toy.names, toy.maps, strict=True)
    return [
        toy.write(folder / f"new_{name}.fits", change(sky[0]), **options) for name, sky in pairs
    ]


def assert_same(applied, result, scale=1.0, tolerance=1e-9):
    assert list(applied.maps) == list(result.maps)
    for name, sky in result.maps.items():
        assert applied.maps[name].geometry == sky.geometry
        assert applied.maps[name].unit == sky.unit
        error = np.abs(applied.maps[name].values - scale * sky.values).max()
        assert error <= tolerance * sky.values.std()


def test_healpy_arrays_are_taken_to_be_in_their_channels_units(toy, result):
    with pytest.warns(mdmc.DataWarning, match="unit|frame"):
        assert_same(mdmc.apply(result, [sky[0] for sky in toy.maps]), result)


def test_the_fitted_maps_give_the_files_of_the_run(toy, folder, tmp_path):
    mdmc.apply(folder, toy.folder / "{channel}.fits", tmp_path)
    for name in ("cmb.fits", "dust.fits"):
        for kind, read in (("maps", hp.read_map), ("alms", hp.read_alm)):
            np.testing.assert_array_equal(read(tmp_path / kind / name), read(folder / kind / name))
    assert json.loads((tmp_path / "summary.json").read_text())["format_version"] == 1


def test_polarisation_and_mixed_nsides_are_reproduced(toy, tmp_path):
    config = toy.config(fields="TEB", mask={"map": toy.folder / "mask.fits"})
    coarse = toy.write(tmp_path / "coarse.fits", hp.ud_grade(toy.maps[0][0], 16))
    config["channel"][0] |= {"map": coarse, "fields": "T"}
    result = fitted(config)
    assert_same(mdmc.apply(result, [table["map"] for table in config["channel"]]), result)


def test_maps_in_memory_are_converted_and_left_unchanged(toy, result):
    sphere = mdmc.Sphere(toy.nside, "G")
    maps = {
        n: mdmc.Map(2e-6 * sky, sphere, "K") for n, sky in zip(toy.names, toy.maps, strict=True)
    }
    assert_same(mdmc.apply(result, dict(reversed(maps.items()))), result, scale=2)
    np.testing.assert_array_equal(maps["a"].values, 2e-6 * toy.maps[0])


def test_a_pure_cmb_passes_an_unbiased_filter_whole(toy):
    result = fitted(toy.config())
    skies = [toy.smoothed(toy.cmb_alm, fwhm)[0] for fwhm in toy.fwhm_arcmin]
    maps = [mdmc.Map(sky, result.geometry, "uK_CMB") for sky in skies]
    applied = mdmc.apply(result, maps, components=["cmb"])
    assert list(applied.maps) == ["cmb"]
    assert np.std(applied.maps["cmb"].values - skies[-1]) < 1e-3 * skies[-1].std()


def test_rayleigh_jeans_units_are_converted_at_each_frequency(toy, result):
    x = np.array(toy.frequency_ghz) / 56.7905  # h nu / k T
    factors = x**2 * np.exp(x) / np.expm1(x) ** 2
    pairs = zip(factors, toy.maps, strict=True)
    maps = [mdmc.Map(factor * sky, result.geometry, "uK_RJ") for factor, sky in pairs]
    assert_same(mdmc.apply(result, maps), result, tolerance=1e-3)


def test_zero_maps_give_zero(toy, result, tmp_path):
    assert_same(mdmc.apply(result, written(toy, tmp_path, np.zeros_like)), result, scale=0)


def test_missing_pixels_join_the_mask(toy, result, tmp_path):
    hole = hp.query_disc(toy.nside, [0, 0, 1], np.radians(6))

    def holed(sky):
        return np.where(np.isin(np.arange(sky.size), hole), hp.UNSEEN, sky)

    applied = mdmc.apply(result, written(toy, tmp_path, holed))
    assert result.trusted.values[hole].all()
    assert not applied.trusted.values[hole].any()
    error = (applied.maps["cmb"].values - result.maps["cmb"].values)[applied.trusted.values > 0]
    assert error.std() < 0.05 * result.maps["cmb"].values.std()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (np.copy, {"column_units": None}, "gives no unit"),
        (np.copy, {"column_units": "counts"}, "cannot be converted"),
        (np.copy, {"extra_header": [("FREQ", 143)]}, "it is of 'c'"),
        (lambda sky: hp.ud_grade(sky, 8), {}, "as fine as the one that was fitted"),
    ],
)
def test_maps_that_would_be_misread_are_refused(toy, result, tmp_path, change, options, message):
    with pytest.raises(mdmc.InputError, match=message):
        mdmc.apply(result, written(toy, tmp_path, change, **options), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_wrong_count_order_or_destination_is_refused(toy, folder):
    paths = [toy.folder / f"{name}.fits" for name in toy.names]
    with pytest.raises(mdmc.InputError, match="needs 4 maps, not 3"):
        mdmc.apply(folder, paths[:3])
    with pytest.raises(mdmc.InputError, match="in the order a, b, c, d"):
        mdmc.apply(folder, paths[::-1])
    with pytest.raises(mdmc.InputError, match="is also an input"):
        mdmc.apply(folder, paths, folder, overwrite=True)
    assert mdmc.load_result(folder).converged


def test_another_beam_is_warned_of(toy, result, tmp_path):
    with pytest.warns(mdmc.DataWarning, match="gives its beam as 5'"):
        mdmc.apply(result, written(toy, tmp_path, extra_header=[("FWHM", 5.0, "[arcmin]")]))


def configured(toy, paths, **keys):
    config = toy.config()
    for table, path in zip(config["channel"], paths, strict=True):
        table |= {"map": path, **keys}
    return fitted(config)


def test_keys_for_the_fitted_files_give_way_to_other_headers(toy, tmp_path):
    result = configured(
        toy, written(toy, tmp_path, column_units=None), unit="uK_CMB", ordering="RING", column=0
    )

    def other(sky):
        return [np.ones_like(sky), hp.reorder(sky / 1e6, r2n=True)]

    names = ["HITS", "I_STOKES"]
    paths = written(toy, tmp_path / "other", other, column_units="K", nest=True, column_names=names)
    assert_same(mdmc.apply(result, paths), result)
    with pytest.warns(mdmc.DataWarning, match="do not give their unit"):
        applied = mdmc.apply(
            result, written(toy, tmp_path / "mute", np.negative, column_units=None)
        )
    assert_same(applied, result, scale=-1)


def test_a_header_that_the_run_corrected_is_never_guessed_at(toy, tmp_path):
    paths = written(toy, tmp_path, column_units="K")
    result = configured(toy, paths, unit="uK_CMB")
    assert_same(mdmc.apply(result, paths), result)
    others = written(toy, tmp_path / "other", np.negative, column_units="K")
    with pytest.raises(mdmc.InputError, match="--as-fitted if this header is wrong too"):
        mdmc.apply(result, others)
    assert_same(mdmc.apply(result, others, as_fitted=True), result, scale=-1)
    assert_same(mdmc.apply(result, others, unit="mK"), result, scale=-1e3, tolerance=1e-6)


def write_image(path, values, *, longitude=30.0, pixel_deg=0.1):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["GLON-TAN", "GLAT-TAN"], [longitude, 0]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-pixel_deg, pixel_deg], (np.array(values.shape) + 1) / 2
    fits.writeto(path, values, wcs.to_header() + fits.Header({"BUNIT": "uK_CMB"}), overwrite=True)
    return str(path)


def test_a_patch_is_reproduced_and_another_part_of_the_sky_refused(toy, tmp_path):
    rng = np.random.default_rng(2)
    cmb, dust = 30 * rng.normal(size=(2, 48, 48))
    images = [cmb + share * dust + rng.normal(size=cmb.shape) for share in toy.dust]
    config = toy.config(bands={"edges": [100, 500, 900, 1300]})
    for table, image in zip(config["channel"], images, strict=True):
        table |= {"map": write_image(tmp_path / f"{table['name']}.fits", image), "fwhm_arcmin": 0}
    result = fitted(config, tmp_path / "run")
    assert_same(mdmc.apply(tmp_path / "run", tmp_path / "{channel}.fits"), result)
    wider = [write_image(tmp_path / f"w{k}.fits", np.pad(each, 8)) for k, each in enumerate(images)]
    applied = mdmc.apply(result, wider)
    inside = applied.trusted.values > 0
    error = (applied.maps["cmb"].values - result.maps["cmb"].values)[inside]
    assert np.median(np.abs(error)) < 0.02 * cmb.std()
    far = [write_image(tmp_path / f"f{k}.fits", e, longitude=60) for k, e in enumerate(images)]
    with pytest.raises(mdmc.InputError, match="do not overlap"):
        mdmc.apply(result, far)


def test_many_sets_are_each_applied_once(toy, folder, result, tmp_path):
    for scale in (2, 10, 3):
        paths = written(toy, tmp_path / f"set{scale}", lambda sky, scale=scale: scale * sky)
    (tmp_path / "set3" / "new_b.fits").unlink()
    pattern, out = tmp_path / "set{set}" / "new_{channel}.fits", tmp_path / "out"
    table = mdmc.apply_many(folder, pattern, out, workers=0)
    assert table["job", "status"].as_array().tolist() == [
        ("2", "done"),
        ("3", "bad input"),
        ("10", "done"),
    ]
    cmb = result.maps["cmb"].values
    np.testing.assert_allclose(hp.read_map(out / "jobs/10/maps/cmb.fits"), 10 * cmb, atol=1e-8)
    rms = np.sqrt(np.mean(cmb[result.trusted.values > 0] ** 2))
    assert table["cmb_I_rms"][0] == pytest.approx(2 * rms)

    toy.write(paths[1], 3 * toy.maps[1][0])
    again = mdmc.apply_many(result, pattern, out, workers=0)
    assert (set(again["status"]), again.meta["reused"]) == ({"done"}, 2)
    refit = fitted(toy.config())
    assert mdmc.apply_many(refit, pattern, out, workers=0).meta["reused"] == 0


def test_a_list_names_its_sets_and_starts_from_its_folder(tmp_path):
    channels = [mdmc.Channel("a"), mdmc.Channel("b")]
    (tmp_path / "sets.txt").write_text('# maps\nhalf: "a 1.fits" b1.fits\n\nx/{channel}.fits\n')
    assert find_sets(tmp_path / "sets.txt", channels) == [
        ("half", [tmp_path / "a 1.fits", tmp_path / "b1.fits"]),
        ("1", [tmp_path / "x/a.fits", tmp_path / "x/b.fits"]),
    ]
    (tmp_path / "sets.txt").write_text("a b\na b c\n")
    with pytest.raises(mdmc.InputError, match="line 2: The filter needs 2 maps, not 3"):
        find_sets(tmp_path / "sets.txt", channels)
    with pytest.raises(mdmc.InputError, match="No file matches"):
        find_sets(tmp_path / "{set}_{channel}.fits", channels)


def test_a_set_may_be_of_splits_but_not_of_other_files(toy, result, tmp_path):
    for sign in (-1, 1):
        written(
            toy, tmp_path / f"x_hm{sign + 2}", lambda sky, k=sign: 2 * sky + k * toy.noise[0][0]
        )
    pattern = tmp_path / "{set}_{split}" / "new_{channel}.fits"
    [row] = mdmc.apply_many(result, pattern, tmp_path / "out", workers=0)
    cmb = hp.read_map(tmp_path / "out" / row["folder"] / "maps/cmb.fits")
    np.testing.assert_allclose(cmb, 2 * result.maps["cmb"].values, atol=1e-8)
    written(toy, tmp_path / "x_noise")
    [row] = mdmc.apply_many(result, pattern, tmp_path / "out", workers=0)
    assert "hm1, hm3, noise, which do not all look like splits" in row["message"]


def test_car_pixels_count_by_their_area_and_need_no_ordering(toy, tmp_path):
    car = mdmc.Car.covering(180)
    rng, height = np.random.default_rng(0), car.directions()[2]
    cmb, config = 100 * height**8 * rng.normal(size=car.shape), toy.config(bands={"edges": [2, 20]})
    for table in config["channel"]:
        table["ordering"] = "RING"
        sky = mdmc.Map(cmb + rng.normal(size=car.shape), car, "uK_CMB")
        mdmc.write_map(tmp_path / f"0{table['name']}.fits", sky)
    result, pattern = fitted(config), tmp_path / "{set}{channel}.fits"
    result = replace(result, geometry=car)
    [row] = mdmc.apply_many(result, pattern, tmp_path, workers=0)
    power = mdmc.read_map(tmp_path / "jobs/0/maps/cmb.fits").values ** 2
    rms = np.average(power, weights=np.sqrt(1 - height**2)) ** 0.5
    assert row["cmb_I_rms"] == pytest.approx(rms, rel=0.01)
    [panel] = mask_panels(replace(result, weights=mdmc.Map(height > 0.5, car)))
    assert panel.title.endswith("25% kept")
