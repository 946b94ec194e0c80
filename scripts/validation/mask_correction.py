"""Sweep weights, footprints, beams and spectra, and check the mask's correction of bandpowers.

    python scripts/validation/mask_correction.py [sphere] [patch] [periodic] [--all]

No sky is drawn. The mean spectrum of the weighted map is worked out exactly on the pixels, with
aliasing and the removal of offsets, and goes through the correction with the default bands. A case
fails if a band is off by more than its error and no warning names it.
"""

import argparse
import itertools
import re
import sys

import ducc0
import healpy as hp
import numpy as np

from mdmc_sphere import Beam, Channel, Map, Patch, Sphere
from mdmc_sphere.errors import recorded_warnings
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.geometry.masks import taper
from mdmc_sphere.spectra.defaults import analysis_lmax, default_bands
from mdmc_sphere.spectra.measure import Spectrometer

GEOMETRIES = {
    "sphere": Sphere(64),
    "patch": Patch((96, 128), (2e-3, 2e-3)),
    "periodic": Patch((96, 128), (2e-3, 2e-3), periodic=True),
}
BEAMS_IN_PIXELS = (2.2, 4)
# As functions of l times the pixel's side.
SPECTRA = {
    "red": lambda x: (x + 0.01) ** -3,
    "peaks": lambda x: (x + 0.01) ** -2 * (1 + x**2) * (1 + 0.5 * np.cos(12 * x)),
    "white": lambda x: 10 + 0 * x,
}
NOISE = 1e-3
WORST_BIAS = 1.0


def weights_on(geometry):
    """Weights by name, as a run makes them of each mask."""
    rng, shape = np.random.default_rng(0), geometry.shape
    if isinstance(geometry, Sphere):
        x, y, z = geometry.directions()
        places = np.array([x, y, z])
    else:
        y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
        z, places = y, np.array([x, y])
    flat = places.reshape(len(places), -1)

    def within(radius, centres):
        near = [np.linalg.norm(flat.T - flat[:, each], axis=1) < radius for each in centres]
        return np.any(near, axis=0).reshape(shape)

    middle, pixel = flat.shape[1] // 2 + shape[-1] // 2 * (len(shape) - 1), 0.017
    holes = ~within(1.5 * pixel, rng.integers(flat.shape[1], size=flat.shape[1] // 150))
    binary = {
        "cut": abs(z + 0.2 * x) > 0.3,
        "holes": holes,
        "disc": within(0.6, [middle]),
        "small disc": within(0.25, [middle]),
        "two discs": within(
            0.3, [middle - shape[-1] // 4 // (1 + 255 * (len(shape) == 1)), middle // 3]
        ),
        "strip": abs(z - 0.1) < 0.12,
    }
    weighted = {
        "random": rng.random(shape),
        "lognormal": np.exp(rng.standard_normal(shape)),
        "random disc": rng.random(shape) * binary["disc"],
        "stripes": 1.1 + np.cos(90 * (y + 0.3 * x)),
        "rings": 1.1 + np.cos(30 * z),
        "peaked": np.exp(-8 * np.linalg.norm(flat.T - flat[:, middle], axis=1)).reshape(shape),
    }
    sharp = binary | {
        "half missing": rng.random(shape) < 0.5,
        "most missing": rng.random(shape) < 0.1,
    }
    with recorded_warnings():
        made = {name: taper(Map(each, geometry)) for name, each in (binary | weighted).items()}
        return made | {
            f"sharp {name}": taper(Map(each, geometry), 0) for name, each in sharp.items()
        }


class ExactSphere:
    """The mean spectrum of a weighted HEALPix map, by healpy and the 3j symbols."""

    def __init__(self, weights, lmax):
        self.w, self.lmax, self.top = weights.values.astype(float), lmax, weights.geometry.lmax
        self.nside = weights.geometry.nside
        spectrum = hp.anafast(self.w, lmax=lmax + self.top, iter=0)
        self.matrix = ducc0.misc.experimental.coupling_matrix_rect(
            spectrum[None], [0], np.empty((1, lmax + 1, self.top + 1))
        )[0] * (2 * np.arange(self.top + 1) + 1)
        basis = np.vstack([np.ones(len(self.w)), weights.geometry.directions()])
        normal = (basis * self.w) @ basis.T * weights.geometry.pixel_area
        self.offsets = np.array([hp.map2alm(self.w * f, lmax=self.top, iter=0) for f in basis])
        self.fits = np.linalg.pinv(normal, rcond=1e-11) @ self.offsets

    def power(self, cl):
        ell = np.arange(self.top + 1)
        cl = cl(ell) * (ell >= 2)
        total = self.matrix @ cl
        for fit, offset in zip(self.fits, self.offsets, strict=True):
            seen = hp.almxfl(fit, cl)
            shared = hp.map2alm(self.w * hp.alm2map(seen, self.nside), lmax=self.top, iter=0)
            products = [hp.alm2cl(seen, other) @ (2 * ell + 1) for other in self.fits]
            total += hp.alm2cl(offset, products @ self.offsets - 2 * shared)[: self.lmax + 1]
        return total


class ExactPatch:
    """The same on a patch, which unless periodic is cut from a sky six times as wide."""

    def __init__(self, weights, lmax):
        self.patch, self.w = weights.geometry, weights.values.astype(float)
        self.step = 1 if self.patch.periodic else 6
        self.shape = tuple(self.step * n for n in self.patch.shape)
        axes = (
            2 * np.pi * np.fft.fftfreq(n, d)
            for n, d in zip(self.shape, self.patch.pixel_rad, strict=True)
        )
        self.ell = np.hypot(*np.meshgrid(*axes, indexing="ij"))
        self.modes, self.layout = np.fft.fft2(self.w, self.shape), self.patch.layout(lmax)
        self.overlap = np.fft.ifft2(abs(self.modes) ** 2).real

    def power(self, cl):
        sky = cl(self.ell) * (self.ell > 0)
        on_grid, (ny, nx) = (slice(None, None, self.step),) * 2, self.w.shape
        total = np.fft.fft2(self.overlap * np.fft.ifft2(sky).real)[on_grid].real
        with_mean = self.w * np.fft.ifft2(sky * self.modes).real[:ny, :nx] / self.w.sum()
        removed = 2 * with_mean - self.w * with_mean.sum() / self.w.sum()
        total -= (self.modes[on_grid].conj() * np.fft.fft2(removed)).real
        layout = self.layout
        modes = total[:, : nx // 2 + 1].ravel()[layout.index] * layout.weight / self.w.size
        return np.bincount(layout.shell, modes) / layout.shells.count


def check(weights, fwhm_pixels, exact_by_lmax):
    """Yield each spectrum's name, its worst bias in errors among unflagged bands, and a note."""
    geometry = weights.geometry
    pixel = np.sqrt(geometry.pixel_area)
    channel = Channel("a", beam=Beam.gaussian(60 * np.degrees(fwhm_pixels * pixel)))
    bands = default_bands(geometry, [channel], weights=weights)
    lmax = analysis_lmax(bands, geometry, weights)
    blank = Modes(np.zeros(geometry.layout(lmax).size, complex), geometry, lmax, False)
    with recorded_warnings() as prepared:
        meter = Spectrometer({"T": [blank]}, [channel], bands, weights=weights, nthreads=1)
    if lmax not in exact_by_lmax:
        kind = ExactSphere if isinstance(geometry, Sphere) else ExactPatch
        exact_by_lmax[lmax] = kind(weights, lmax)
    averaging = meter.averagings["T"]
    for name, shape in SPECTRA.items():
        power = exact_by_lmax[lmax].power(
            lambda ell, shape=shape: shape(ell * pixel) * channel.response(ell) ** 2
        )
        power[power.size - np.count_nonzero(averaging.shells.ell >= 2) :] += NOISE * np.mean(
            weights.values.astype(float) ** 2
        )
        with recorded_warnings() as doubts:
            found = meter.from_powers({"T": power[:, None, None]})["T"]
        truth = averaging.sums() @ shape(averaging.shells.ell * pixel) + NOISE * found.white[:, 0]
        terms = found.variance_terms(found.observed)[..., 0, 0]
        error = np.sqrt(2 * (terms**2).sum(axis=1) / found.n_modes)
        bias = (found.matrices.ravel() - truth) / error
        flagged = np.zeros(len(bias), bool)
        for low, high in re.findall(r"l = (\d+) to (\d+)", " ".join([*prepared, *doubts])):
            flagged |= (int(low) <= found.ell) & (found.ell <= int(high))
        worst = int(np.argmax(abs(bias) * ~flagged))
        yield name, abs(bias[worst]) * ~flagged[worst], flagged, bands.describe(worst), bias


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("geometries", nargs="*", default=list(GEOMETRIES))
    parser.add_argument("--all", action="store_true", help="list the cases that pass too")
    options, failed = parser.parse_args(), 0
    for kind in options.geometries:
        worst, flagged = [], []
        for label, weights in weights_on(GEOMETRIES[kind]).items():
            exact = {}
            for fwhm in BEAMS_IN_PIXELS:
                for name, bias, flags, band, every in check(weights, fwhm, exact):
                    worst.append(bias)
                    flagged.append(flags)
                    if bias > WORST_BIAS or options.all:
                        print(
                            f"{kind}, {label}, beam {fwhm}, {name}: {bias:.2f} sigma at {band}",
                            np.round(every, 1).tolist(),
                        )
        failed += np.count_nonzero(np.array(worst) > WORST_BIAS)
        print(
            f"{kind}: {len(worst)} cases; the worst band is off by {np.median(worst):.3f} sigma in "
            f"the median case and {max(worst):.2f} at most; {sum(map(np.any, flagged))} cases and "
            f"{np.mean([*itertools.chain(*flagged)]):.1%} of the bands are flagged",
            flush=True,
        )
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
