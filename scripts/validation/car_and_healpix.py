"""Check CAR against pixell and HEALPix, and a ground-based strip beside a satellite's sphere.

    python scripts/validation/car_and_healpix.py transforms | one_sky | together [--skies N]

The maps are made by pixell and healpy alone. `together` scales ACT and Planck to a twentieth of
their resolution, so that hundreds of skies take minutes.
"""

import argparse
import warnings
from functools import partial

import healpy as hp
import numpy as np
from pixell import curvedsky, enmap

import mdmc_sphere as mdmc
from mdmc_sphere.cosmology import cmb_spectra
from mdmc_sphere.geometry.car.car import car_from_wcs
from mdmc_sphere.geometry.harmonics import analyse, pixel_window, synthesise
from mdmc_sphere.geometry.weighting import Weighting
from mdmc_sphere.pipeline.footprint import Coverage
from mdmc_sphere.pipeline.inputs.in_memory import as_sources
from mdmc_sphere.pipeline.spectra import measure
from mdmc_sphere.pipeline.transforms import Harmonics, transform_sources

ARCMIN = np.radians(1 / 60)
TO_GALACTIC = hp.Rotator(coord="CG")


def grid(arcmin, declination=(-90, 90), variant="fejer1"):
    """pixell's shape and world coordinates, and the same pixels as a geometry."""
    shape, wcs = enmap.fullsky_geometry(res=arcmin * ARCMIN, variant=variant)
    if declination != (-90, 90):
        rows = slice(*(round((each + 90) * 60 / arcmin) for each in declination))
        shape, wcs = enmap.slice_geometry(shape, wcs, (rows, slice(None)))
    return (3, *shape), wcs, car_from_wcs(wcs, shape)


def draw(spectra, lmax, seed):
    np.random.seed(seed)  # noqa: NPY002  (healpy takes no generator)
    return hp.synalm([spectra[key] for key in ("T", "E", "B", "TE")], lmax, new=True)


def smoothed(alm, window):
    return np.array([hp.almxfl(row, window) for row in alm])


def on_car(alm, shape, wcs):
    """Pixel averages: pixell's window is applied to a taller image, so that no edge wraps."""
    extra = 0 if shape[1] * abs(wcs.wcs.cdelt[1]) > 179 else 20
    image = enmap.pad(enmap.zeros(shape, wcs, np.float32), [extra, 0])
    image = enmap.apply_window(curvedsky.alm2map(alm.astype(np.complex64), image))
    return np.array(image[:, extra : extra + shape[1]], np.float32)


def on_healpix(alm, nside):
    lmax = hp.Alm.getlmax(alm.shape[1])
    windows = [pixel_window(mdmc.Sphere(nside), lmax, field) for field in "TEB"]
    alm = np.array(list(map(hp.almxfl, alm, windows)))
    return hp.alm2map(alm, nside).astype(np.float32)


def transforms():
    lmax = 900
    alm = draw(cmb_spectra(lmax), lmax, 0).astype(np.complex64)
    for variant in ("fejer1", "CC"):
        for declination in ((-90, 90), (-60, 20)):
            shape, wcs, car = grid(10, declination, variant)
            theirs = curvedsky.alm2map(alm.astype(complex), enmap.zeros(shape, wcs))
            expected = curvedsky.map2alm(theirs, lmax=lmax)
            found = analyse(mdmc.Map(np.float32(theirs), car), lmax=lmax, pixel_window=False)
            to_alm = max(
                np.linalg.norm(found[f].values - row) / np.linalg.norm(row)
                for f, row in zip("TE", expected, strict=False)
            )
            for each, row in zip(found.values(), alm, strict=True):
                each.values[:] = row
            error = (synthesise(found).values - theirs).std(axis=(1, 2)) / theirs.std(axis=(1, 2))
            print(
                f"{variant:>6} {declination}: a_lm {to_alm:.1e}, maps {error.max():.1e} (float32)"
            )


def bandpowers(sky, mask, bands, channel):
    """TT, EE, BB and TE of one map, each with its Gaussian error."""
    sources = as_sources([sky], [channel], ["TEB"], pixel_window=True)
    coverage, harmonics = Coverage([sky.geometry], mask=mask), Harmonics()
    modes = list(transform_sources(sources, coverage, bands, harmonics, for_maps=False))
    found = measure(modes, coverage, bands, harmonics, joint=True)
    joint = found.pop("TE")
    power = {2 * field: each.matrices[:, 0, 0] for field, each in found.items()}
    errors = {2 * f: power[2 * f] * np.sqrt(2 / each.n_modes) for f, each in found.items()}
    power["TE"] = joint.matrices[:, 0, 1]
    errors["TE"] = np.sqrt((power["TT"] * power["EE"] + power["TE"] ** 2) / joint.n_modes)
    return power, errors


def one_sky():
    nside, lmax, channel = 256, 700, mdmc.Channel("a", beam=mdmc.Beam.gaussian(40))
    bands, sphere = mdmc.Bands(tuple(range(30, 481, 30))), mdmc.Sphere(nside, "C")
    alm = smoothed(draw(cmb_spectra(lmax), lmax, 1), channel.beam.transfer(np.arange(lmax + 1)))
    healpix = mdmc.Map(on_healpix(alm, nside), sphere)

    def weights(geometry):
        declination = np.degrees(np.arcsin(geometry.directions()[2]))
        rise = np.clip(np.minimum(declination + 55, 15 - declination) / 10, 0, 1)
        return mdmc.Map(np.sin(np.pi / 2 * rise) ** 2, geometry)

    for declination, masked in (((-90, 90), False), ((-60, 20), True)):
        shape, wcs, car = grid(15, declination)
        pair = healpix, mdmc.Map(on_car(alm, shape, wcs), car)
        (first, errors), (second, _) = (
            bandpowers(sky, weights(sky.geometry) if masked else None, bands, channel)
            for sky in pair
        )
        shifts = {key: np.abs((second[key] - first[key]) / errors[key]).max() for key in first}
        print(
            declination,
            "largest shift in sigma:",
            ", ".join(f"{k} {s:.3f}" for k, s in shifts.items()),
        )


# Name, GHz, FWHM in arcminutes, white noise in uK arcmin, and the knee of the atmosphere.
GROUND = [("g090", 90, 48, 200, 60), ("g150", 150, 36, 230, 90), ("g220", 220, 30, 900, 120)]
SPACE = [
    ("s100", 100, 180, 700, 0),
    ("s143", 143, 140, 350, 0),
    ("s217", 217, 110, 500, 0),
    ("s353", 353, 110, 1800, 0),
]


class Observations:
    """A strip of 30' CAR pixels in equatorial coordinates, and nside 64 in Galactic."""

    lmax, nside = 300, 64

    def __init__(self):
        self.shape, self.wcs, self.car = grid(30, (-60, 20))
        self.sphere, self.ell = mdmc.Sphere(self.nside, "G"), np.arange(self.lmax + 1)
        self.channels = [
            mdmc.Channel(name, frequency_ghz=ghz, unit="uK_CMB", beam=mdmc.Beam.gaussian(fwhm))
            for name, ghz, fwhm, *_ in GROUND + SPACE
        ]
        self.law = mdmc.emission_law("dust", self.channels, reference="s353").mixing()
        self.cmb = cmb_spectra(self.lmax)
        red = 3e4 * 2 * np.pi / 80**2 * (np.maximum(self.ell, 2) / 80) ** -2.6 * (self.ell > 1)
        self.dust = {"T": red, "E": red / 30, "B": red / 60, "TE": red / 20}
        self.mask = mdmc.Map(np.abs(self.sphere.directions()[2]) > 0.25, self.sphere)

    def draw(self, seed):
        """The channels' maps, and the CMB's a_lm in equatorial coordinates."""
        cmb, dust = draw(self.cmb, self.lmax, 2 * seed), draw(self.dust, self.lmax, 2 * seed + 1)
        cut = partial(hp.resize_alm, lmax=self.lmax, mmax=self.lmax, lmax_out=191, mmax_out=191)
        galactic = [TO_GALACTIC.rotate_alm(np.array(cut(each))) for each in (cmb, dust)]
        rng, maps = np.random.default_rng(seed), []
        for channel, amount, (*_, depth, knee) in zip(
            self.channels, self.law, GROUND + SPACE, strict=True
        ):
            beam, level = channel.beam.transfer(self.ell), depth * ARCMIN
            if knee:
                drift = level**2 * (knee / np.maximum(self.ell, 10)) ** 3
                alm = smoothed(cmb + amount * dust, beam)
                alm += draw(
                    {"T": drift, "E": drift / 30, "B": drift / 30, "TE": 0 * drift},
                    self.lmax,
                    rng.integers(2**31),
                )
                values = on_car(alm, self.shape, self.wcs)
                geometry, area = (
                    self.car,
                    enmap.pixsizemap(self.shape, self.wcs, broadcastable=True),
                )
            else:
                values = on_healpix(smoothed(galactic[0] + amount * galactic[1], beam), self.nside)
                geometry, area = self.sphere, self.sphere.pixel_area
            values += (
                level / np.sqrt(np.array(area)) * rng.standard_normal(values.shape, np.float32)
            )
            maps.append(mdmc.Map(values, geometry))
        return maps, cmb


def together(n_skies):
    sky, harmonics = Observations(), Harmonics()
    bands = mdmc.Bands((10, 30, 50, 70, 90, 110, 128, 160, 190, 225))
    coverage = Coverage([sky.car, sky.sphere], mask=sky.mask)
    model = mdmc.Model(
        [
            mdmc.Component("cmb", mixing=np.ones(7), allow_negative=True),
            mdmc.Component("dust", mixing=sky.law, allow_negative=True),
        ]
    )
    pulls = {field: [] for field in "TEB"}
    for seed in range(n_skies):
        maps, cmb = sky.draw(seed)
        sources = as_sources(maps, sky.channels, ["TEB"] * 7, pixel_window=True)
        modes = list(transform_sources(sources, coverage, bands, harmonics, for_maps=False))
        for field, spectra in measure(modes, coverage, bands, harmonics).items():
            fit = mdmc.fit(spectra, model)
            truth = spectra.average(lambda ell, f=field: np.interp(ell, sky.ell, sky.cmb[f]))
            pulls[field].append(
                [
                    fit.spectrum["cmb"] - truth,
                    fit.spectrum_error["cmb"],
                    np.full(len(truth), fit.p_value),
                ]
            )
        if seed == 0:
            compare_maps(sky, maps, cmb, bands)
        if (seed + 1) % 25 == 0 or seed + 1 == n_skies:
            print(f"{seed + 1} skies, so a bias is known to {(seed + 1) ** -0.5:.2f} sigma")
            for field, rows in pulls.items():
                summarise(2 * field, *np.moveaxis(rows, 1, 0))


def summarise(name, miss, error, p_value):
    rms = np.sqrt(np.mean(error**2, axis=0))
    bias = miss.mean(axis=0) / rms
    print(
        f"  {name}: bias {np.round(bias, 2)}, over all bands {bias.mean():.3f}; scatter / error "
        f"{np.std(miss / rms - bias):.2f}; p < 0.05 in {np.mean(p_value < 0.05):.0%}",
        flush=True,
    )


def compare_maps(sky, maps, cmb, bands):
    """The error of the CMB map, at a beam of 120' and in one region, from each set of channels."""
    beam, region, errors = mdmc.Beam.gaussian(120), None, {}
    window = beam.transfer(sky.ell) * (sky.ell <= bands.lmax)
    truth = on_car(smoothed(cmb, window), sky.shape, sky.wcs)[0]
    for label, rows in {"both": range(7), "ground": range(3), "space": range(3, 7)}.items():
        own, channels = [maps[i] for i in rows], [sky.channels[i] for i in rows]
        edges = [edge for edge in bands.edges if label != "space" or edge <= 160]
        spectra = mdmc.spectral_matrices(own, channels, edges, mask=sky.mask)
        laws = {"cmb": np.ones(len(own)), "dust": sky.law[rows]}
        fit = mdmc.fit(spectra, mdmc.Model([mdmc.Component(k, mixing=v) for k, v in laws.items()]))
        found = mdmc.separate(
            mdmc.make_filter(fit, channels=channels),
            own,
            channels,
            mask=sky.mask,
            fwhm_arcmin=120,
            geometry=sky.car,
        )
        region = region or Weighting(found.trusted)
        miss = region.remove_offsets(mdmc.Map(found.maps["cmb"].values - truth, sky.car))
        errors[label] = miss.values[region.weights.values > 0].std()
    print(
        "error of the T map in uK:",
        ", ".join(f"{k} {e:.2f}" for k, e in errors.items()),
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["transforms", "one_sky", "together"])
    parser.add_argument("--skies", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("once")
    if arguments.part == "together":
        together(arguments.skies)
    else:
        {"transforms": transforms, "one_sky": one_sky}[arguments.part]()


if __name__ == "__main__":
    main()
