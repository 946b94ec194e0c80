"""How much of a pure E sky reaches pure-B bandpowers and B maps, over the lensing B power.

    python scripts/validation/leakage.py [--skies 3]

The skies are the ground survey's and Planck's common mask at nside 128, and a 12.5 degree patch.
"""

import argparse
import warnings
from itertools import pairwise

import healpy as hp
import numpy as np
from ground_r import DATA, skies

import mdmc_sphere as mdmc
from mdmc_sphere.geometry.harmonics import analyse, combine, draw_modes, synthesise
from mdmc_sphere.geometry.masks import trusted_region
from mdmc_sphere.pipeline.footprint import Coverage

SPHERE = mdmc.Sphere(128)
PATCH = mdmc.Patch((150, 150), (np.radians(5 / 60),) * 2)
LARGER_SKY = mdmc.Patch((450, 450), PATCH.pixel_rad, periodic=True)


def cases():
    """The mask, the hits, the beam and the margin of trust in arcminutes, and the bands."""
    hits = mdmc.Map(skies.ground_footprint()[0], SPHERE)
    common = mdmc.Map(hp.read_map(DATA / "sky/com_mask_cutoff_0.9_nside_128.fits"), SPHERE)
    return {
        "ground survey": (mdmc.Map(hits.values > 0, SPHERE), hits, 17, 91, [30, 60, 120, 251]),
        "common mask": (common, None, 60, 60, [30, 60, 120, 251]),
        "patch": (mdmc.Map(np.ones(PATCH.shape), PATCH), None, 10, 10, [30, 150, 600, 2001]),
    }


def observe(geometry, field, beam, rng):
    whole, lmax = (SPHERE, 300) if geometry == SPHERE else (LARGER_SKY, PATCH.safe_lmax)
    table = skies.theory()[2 * field]

    def cl(ell):
        return np.interp(ell, np.arange(len(table)), table) * beam.transfer(ell, field) ** 2

    sky = synthesise({field: draw_modes(whole, cl, lmax=lmax, rng=rng, field=field)})
    return mdmc.Map(sky.values[:, *map(slice, geometry.shape)], geometry)


def in_maps(sky, coverage, trusted, edges):
    """The mean square of the B map in the trusted region, plain and purified, by range of l."""
    fill, lmax = coverage.fill(sky.geometry), edges[-1] - 1
    plain = analyse(coverage.filled(sky), lmax=lmax, pixel_window=False)
    found = []
    for modes in (plain, fill.purified(plain, mdmc.Transform())):
        for low, high in [(edges[0], edges[-1]), *pairwise(edges)]:
            term = modes["B"], lambda ell, low=low, high=high: (low <= ell) & (ell < high)
            part = combine([term], geometry=fill.geometry, lmax=lmax, pixel_window=False)
            found.append(np.mean(fill.crop(synthesise({"T": part})).values[trusted] ** 2))
    return np.reshape(found, (2, -1))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--skies", type=int, default=3)
    count, rng = parser.parse_args().skies, np.random.default_rng(0)
    warnings.simplefilter("ignore", mdmc.DataWarning)
    np.set_printoptions(formatter={"float": "{:.2g}".format})
    for name, (mask, hits, fwhm, margin, edges) in cases().items():
        geometry, beam = mask.geometry, mdmc.Beam.gaussian(fwhm)
        e, b = ([observe(geometry, field, beam, rng) for _ in range(count)] for field in "EB")
        channels = [mdmc.Channel(str(each), beam=beam) for each in range(count)]
        options = {"field": "B", "mask": mask, "hits": hits, "pixel_window": False}
        spectra = mdmc.spectral_matrices(e, channels, edges, **options)
        leak = np.einsum("qii->q", spectra.matrices) / count / spectra.average(skies.theory()["BB"])
        coverage = Coverage([geometry], mask=mask)
        trusted = trusted_region(coverage.weights, margin / 60).values > 0
        leaked, lensing = (
            sum(in_maps(sky, coverage, trusted, edges) for sky in each) for each in (e, b)
        )
        plain, pure = leaked / lensing[0]
        print(f"{name}, edges {edges}\n  pure-B bandpowers: {leak}")
        print(f"  B map, all and by band: {pure}; with the plain fill {plain}", flush=True)


if __name__ == "__main__":
    main()
