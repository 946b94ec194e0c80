"""Score CMB maps on skies that the package did not make, with one set of defaults.

    python scripts/validation/map_scores.py SHARED [planck] [litebird] [wmap] [--mask 80]

SHARED is the folder that holds skies.py and its data. Every run has a known CMB, dim = "auto" and
the unbiased filter. WMAP is fitted inside the Planck common mask; the others with no mask, or with
one that keeps `--mask` percent. `--lost` runs each simulation again with its CMB reversed, which
leaves all else in the error as it was, and so measures the share of the CMB that is cancelled.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import healpy as hp
import numpy as np

import mdmc_sphere as mdmc
from mdmc_sphere.geometry.masks import taper
from mdmc_sphere.spectra.defaults import default_bands


def cmb_alm(maps, ghz, fwhm, *, field, lmax, beam, mask=None, pixel_window=False, ways=("local",)):
    """By way, "global", "ilc" or "local": the CMB's alm, and the processor time to get them."""
    start = time.process_time()
    channels = [
        mdmc.Channel(f"{nu:g}", frequency_ghz=nu, unit="uK_CMB", beam=mdmc.Beam.gaussian(width))
        for nu, width in zip(ghz, fwhm, strict=True)
    ]
    sphere = mdmc.Sphere(hp.get_nside(maps[0]))
    maps = [mdmc.Map(each, sphere) for each in maps]
    weights = None if mask is None else taper(mdmc.Map(mask, sphere))
    fields = "T" if field == "T" else "EB"
    bands = default_bands(sphere, channels, weights=weights, lmax=lmax, fields=fields)
    options = {"pixel_window": pixel_window}
    spectra = mdmc.spectral_matrices(maps, channels, bands, field=field, mask=mask, **options)
    cmb = mdmc.Component("cmb", law=mdmc.emission_law("cmb", channels))
    fit = mdmc.fit(spectra, mdmc.Model([cmb, mdmc.Component("foregrounds", dim="auto")]))
    shared, found = time.process_time() - start, {}
    for way in ways:
        start, kind = time.process_time(), "ilc" if way == "ilc" else "unbiased"
        made = mdmc.make_filter(fit, kind=kind, components=["cmb"], channels=channels, field=field)
        if way == "local":
            made = mdmc.localise(made, fit, maps, channels, field=field, **options)
        filled = None if way == "local" else mask
        parts = mdmc.separate(
            {field: made}, maps, channels, mask=filled, fwhm_arcmin=beam, **options
        )
        found[way] = parts.alms["cmb"][field].astype(complex), shared + time.process_time() - start
    return found


def simulated(skies, name, seed, arguments):
    sky = getattr(skies, name)(seed)
    is_b = name == "litebird"
    options = (
        {"field": "B", "lmax": 128, "beam": 70.5}
        if is_b
        else {"field": "T", "lmax": 256, "beam": 60}
    )
    if arguments.mask:
        options["mask"] = 1.0 * skies.galactic_mask(arguments.mask, is_b, 64 if is_b else 128)
    given = sky.frequency_ghz, sky.fwhm_arcmin
    found = cmb_alm(sky.maps, *given, ways=arguments.ways, **options)
    rows = {}
    for way, (alm, seconds) in found.items():
        score = (
            skies.litebird_score(alm, sky)
            if is_b
            else skies.planck_score(hp.alm2map(alm, 128), sky)
        )
        rows[way] = np.append(score, seconds)
    if seed < arguments.lost:
        odd = found["local"][0] - cmb_alm(sky.maps - 2 * sky.cmb, *given, **options)["local"][0]
        lmax, own = options["lmax"], hp.Alm.getlmax(len(sky.alm))
        true = hp.resize_alm(sky.alm, own, own, lmax, lmax)
        true = hp.almxfl(true, skies.beam(options["beam"], lmax, is_b))
        kept, whole = (
            hp.alm2cl(each, true) * (2 * np.arange(lmax + 1) + 1) for each in (odd / 2, true)
        )
        by_band = 1 - np.add.reduceat(kept, [2, 10, 30]) / np.add.reduceat(whole, [2, 10, 30])
        print(f"  lost: {1 - kept.sum() / whole.sum():.2%}; from l = 2, 10, 30: {by_band.round(3)}")
    return rows


def wmap(skies, arguments):
    names = [
        f"sky/wmap_band_smth_imap_r7_9yr_{band}_v5.fits" for band in ("K", "Ka", "Q", "V", "W")
    ]
    maps = [1e3 * hp.read_map(skies.DATA / name, dtype=float) for name in names]
    mask = 1.0 * (hp.read_map(skies.DATA / "sky/com_mask_cutoff_0.9_nside_128.fits") > 0)
    options = {"field": "T", "lmax": 300, "beam": 60, "mask": mask, "ways": arguments.ways}
    found = cmb_alm(maps, [22.8, 33.0, 40.7, 60.8, 93.5], [60] * 5, **options)
    return {
        way: np.append(skies.wmap_score(hp.alm2map(alm, 128)), seconds)
        for way, (alm, seconds) in found.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shared", type=Path)
    parser.add_argument("skies", nargs="*", default=["planck", "litebird", "wmap"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--mask", type=int)
    parser.add_argument("--lost", type=int, default=0, metavar="SEEDS")
    parser.add_argument("--ways", nargs="+", default=["global", "ilc", "local"])
    arguments = parser.parse_args()
    sys.path.insert(0, str(arguments.shared))
    import skies

    warnings.simplefilter("ignore")
    for name in arguments.skies:
        if name == "wmap":
            runs = [wmap(skies, arguments)]
        else:
            runs = [simulated(skies, name, seed, arguments) for seed in range(arguments.seeds)]
        for way in arguments.ways:
            *score, seconds = np.mean([run[way] for run in runs], axis=0)
            print(f"{name}, {way}: {np.round(score, 2)} in {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main()
