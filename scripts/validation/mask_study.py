"""Measure what a mask does to maps: the errors near its edge.

Each figure compares a filtered map of the masked sky with the same of the whole sky, over the
pixels further than some margin from the mask. The sky is the CMB from CAMB, with no noise.

    python scripts/validation/mask_study.py MASK.fits
"""

import argparse

import numpy as np

from mdmc_sphere.cosmology import cmb_spectra
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.fill import prepare_fill
from mdmc_sphere.geometry.harmonics import analyse, combine, draw_modes, synthesise
from mdmc_sphere.geometry.masks import trusted_region
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.io.maps.reading import read_mask

MARGINS = (0, 1, 3, 10)  # in beams
N_DRAWS = 8


def filtered(modes, factor):
    """Return the modes times a function of the multipole."""
    return combine([(modes, factor)], geometry=modes.geometry, lmax=modes.lmax, pixel_window=False)


def make_map(sky, field, factor, lmax):
    """Return the map of one field of `sky`, filtered."""
    modes = analyse(sky, lmax=lmax, pixel_window=False)[field]
    return synthesise({field: filtered(modes, factor)})


def study(name, mask, parent, fwhm_arcmin, lmax):
    """Print the errors for a mask on `parent`, or on a corner cut from it."""
    beam, spectra = Beam.gaussian(fwhm_arcmin).transfer, cmb_spectra(lmax + 1)
    window = (slice(None), *map(slice, mask.geometry.shape))
    regions = [trusted_region(mask, margin * fwhm_arcmin / 60).values > 0 for margin in MARGINS]
    fill, rng = prepare_fill(mask), np.random.default_rng(0)

    def draw(field):
        def power(ell):
            return np.interp(ell, np.arange(lmax + 2), spectra[field][: lmax + 2]) * beam(ell) ** 2

        return synthesise({field: draw_modes(parent, power, lmax=lmax, rng=rng, field=field)})

    def errors():
        """The rms error by margin, with a fill and with zeros, over that of the sky."""
        total = np.zeros((2, len(regions)))
        for _ in range(N_DRAWS):
            whole = draw("T")
            truth = make_map(whole, "T", beam, lmax).planes[window]
            filled = fill.apply(Map(whole.planes[window], mask.geometry))
            kept = np.zeros(fill.geometry.shape)
            kept[window[1:]] = mask.values > 0
            for row, sky in zip(
                total, (filled, Map(filled.values * kept, fill.geometry)), strict=True
            ):
                error = fill.crop(make_map(sky, "T", beam, lmax)).planes - truth
                row += [np.mean(error[:, region] ** 2) for region in regions]
        skies = (make_map(draw("T"), "T", beam, lmax) for _ in range(N_DRAWS))
        size = np.mean([np.mean(sky.values**2) for sky in skies])
        return np.sqrt(total / N_DRAWS / size)

    print(f"\n{name}: {fwhm_arcmin}' beam, l <= {lmax}")
    print(f"{'margin in beams':44}" + "".join(f"{margin:8}" for margin in MARGINS))
    print(f"{'share of the pixels':44}" + "".join(f"{each.mean():8.2f}" for each in regions))
    for method, row in zip(("filled", "zeros"), errors(), strict=True):
        print(f"{'T smoothed by one more beam, ' + method:44}" + "".join(f"{x:8.4f}" for x in row))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mask", help="a binary HEALPix mask of nside 128")
    mask = read_mask(parser.parse_args().mask)
    study("sphere", mask, mask.geometry, 60, 300)

    pixel = (np.radians(2.5 / 60),) * 2
    cutout = Map(np.ones((300, 300)), Patch((300, 300), pixel))
    study("12.5 degree patch", cutout, Patch((900, 900), pixel, periodic=True), 10, 3000)


if __name__ == "__main__":
    main()
