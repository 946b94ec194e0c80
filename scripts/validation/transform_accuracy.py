"""Measure how far the default transform moves bandpowers from those of a converged one.

The reference is a least-squares solution in float64 by ducc0's LSMR, which shares none of the
default's corrections. Shifts are in units of each band's full-sky error bar.

    python scripts/validation/transform_accuracy.py 128:300 512:1024 2048:4000
"""

import argparse

import ducc0
import numpy as np

from mdmc_sphere.geometry.base import Map, Modes, Transform
from mdmc_sphere.geometry.harmonics import (
    analyse,
    combine,
    cross_power,
    draw_modes,
    pixel_window,
    synthesise,
)
from mdmc_sphere.geometry.healpix.rings import rings
from mdmc_sphere.geometry.healpix.sphere import Sphere

BEAM_PIXELS = 2.8
N_BANDS = 32


def make_skies(sphere, rng):
    """Yield names and float32 maps in microkelvin."""
    sigma = BEAM_PIXELS * np.sqrt(sphere.pixel_area / (8 * np.log(2)))

    def beam(ell):
        return np.exp(-0.5 * (ell * sigma) ** 2)

    def draw(cl, fields="T"):
        modes = {f: draw_modes(sphere, cl[f], lmax=sphere.lmax, rng=rng, field=f) for f in fields}
        return synthesise(modes).values

    def red(ell):
        return 6e3 * (beam(ell) / (ell + 1)) ** 2

    x, _, z = sphere.directions()
    cmb = draw({"T": red})
    noise = 3 * rng.standard_normal(sphere.shape)
    clouds = draw({"T": lambda ell: (ell + 5) ** -2.4})
    galaxy = Map(1e5 * np.exp(clouds / clouds.std()) / (1 + (z / 0.02) ** 2), sphere)
    terms = [(analyse(galaxy, lmax=2 * sphere.nside)["T"], lambda ell: beam(2 * ell))]
    smooth = combine(terms, geometry=sphere, lmax=2 * sphere.nside, pixel_window=False)
    yield "CMB and noise", cmb + noise
    yield "with a bright Galaxy", cmb + noise + synthesise({"T": smooth}).values
    yield "with 2.7 K and the dipole", cmb + noise + 2.7255e6 + 3362 * (0.66 * x + 0.75 * z)
    yield "CMB with no noise", cmb
    yield "Q and U, BB = EE / 100", draw({"E": red, "B": lambda ell: red(ell) / 100}, "EB")


def converged(sky, lmax):
    """Return the least-squares modes of each field."""
    maps = sky.planes.astype(float)
    fields = "T" if len(maps) == 1 else "EB"
    if fields == "T":
        maps -= maps.mean()
    alm = ducc0.sht.pseudo_analysis(
        map=maps,
        lmax=lmax,
        spin=2 * (len(maps) - 1),
        maxiter=30,
        epsilon=1e-10,
        theta_interpol=True,
        nthreads=0,
        **rings(sky.geometry.nside),
    )[0]
    return [Modes(row, sky.geometry, lmax, False, f) for row, f in zip(alm, fields, strict=True)]


def largest_shift(modes, reference):
    """Return the largest shift of a bandpower of any field, in sigma."""
    ell = np.arange(2, reference[0].lmax + 1)
    band = (ell - 2) * N_BANDS // len(ell)
    shifts = []
    for truth in reference:
        power = cross_power([modes[truth.field], truth])[2:] * (ell * (ell + 1))[:, None, None]
        moved = np.bincount(band, (2 * ell + 1) * (power[:, 0, 0] - power[:, 1, 1]))
        error = np.sqrt(2 * np.bincount(band, (2 * ell + 1) * power[:, 1, 1] ** 2))
        shifts.append(np.abs(moved / error).max())
    return max(shifts)


def one_plain_pass(sky, lmax):
    """Return the modes that a sum over pixels gives, as healpy does at iter=0."""
    geometry, fields = sky.geometry, "T" if sky.fields == "T" else "EB"
    alm = ducc0.sht.adjoint_synthesis(
        map=sky.planes, lmax=lmax, spin=2 * (len(fields) - 1), nthreads=0, **rings(geometry.nside)
    )
    alm *= geometry.pixel_area
    return {f: Modes(row, geometry, lmax, False, f) for row, f in zip(alm, fields, strict=True)}


def print_aliasing(nside=64):
    """Print the bias, in percent, that the sky beyond the pixels' reach puts on bandpowers."""
    sphere, lmax = Sphere(nside), 4 * nside
    ell = np.arange(lmax + 1)
    ends = np.array([1.5, 2, 2.25, 2.5]) * nside
    in_band = (ell > ends[:, None] - nside / 4) & (ell <= ends[:, None])
    print("\nbias in percent, in bands that end at l / nside =", *ends / nside)
    for beam_pixels in (1, 2, 3):
        sigma = beam_pixels * np.sqrt(sphere.pixel_area / (8 * np.log(2)))
        cl = (np.exp(-0.5 * (ell * sigma) ** 2) * pixel_window(sphere, lmax) / (ell + 1)) ** 2
        modes = {
            field: draw_modes(sphere, lambda _, c=share * cl: c, lmax=lmax, rng=seed, field=field)
            for seed, (field, share) in enumerate({"T": 1, "E": 1, "B": 0.01}.items())
        }
        found = analyse(synthesise(modes), lmax=sphere.safe_lmax)
        for field in "TB":
            power = cross_power([found[field], modes[field]])
            bias = 100 * ((in_band @ power[:, 0, 0]) / (in_band @ power[:, 1, 1]) - 1)
            print(f"FWHM {beam_pixels} pixels, {field * 2}:", *(f"{value:7.2f}" for value in bias))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["128:300", "512:1024"], metavar="NSIDE:LMAX")
    print(f"{'nside':>5} {'lmax':>5}  {'sky':28} {'default':>9} {'plain sum':>10}")
    for case in parser.parse_args().cases:
        nside, lmax = map(int, case.split(":"))
        for name, values in make_skies(Sphere(nside), np.random.default_rng(0)):
            sky = Map(values.astype(np.float32), Sphere(nside))
            reference = converged(sky, lmax)
            default = largest_shift(analyse(sky, lmax=lmax, transform=Transform()), reference)
            plain = largest_shift(one_plain_pass(sky, lmax), reference)
            print(f"{nside:5} {lmax:5}  {name:28} {default:9.2g} {plain:10.2g}", flush=True)
    print_aliasing()


if __name__ == "__main__":
    main()
