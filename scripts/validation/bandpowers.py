"""Check CMB bandpowers and their errors over many simulated skies, from maps to the fit.

    python scripts/validation/bandpowers.py --mask MASK.fits [--draws 300] [CASE ...]

Five channels with beams of 70' to 28' see the CMB, two red Gaussian foregrounds and white noise.
The fit knows only the CMB's emission law, and lets band powers go negative. The truth is each
band's weighted average of C_l, with no use of the bandpower windows.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.cosmology import cmb_spectra
from mdmc_sphere.errors import ConvergenceWarning, DataWarning
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.geometry.base import Geometry, Map, Modes, Transform
from mdmc_sphere.geometry.harmonics import analyse, combine, draw_modes, shells, synthesise
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.geometry.purity import PURE_B
from mdmc_sphere.inference.estimate import fit
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.maps.reading import read_mask
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.pipeline.footprint import Coverage
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.defaults import analysis_lmax, default_bands
from mdmc_sphere.spectra.measure import Spectrometer

CHANNELS = [Channel(f"{fwhm}'", beam=Beam.gaussian(fwhm)) for fwhm in (70, 56, 44, 35, 28)]
# Rows are channels; columns are the CMB, a synchrotron-like and a dust-like emission.
MIXING = np.array([[1, 10, 0.1], [1, 3, 0.2], [1, 0.7, 0.6], [1, 0.2, 2.5], [1, 0.1, 10]])
SLOPES = (-3.0, -2.5)
FOREGROUND_AT_80 = {"T": 0.3, "E": 2e-4, "B": 1e-4}  # uK^2 sr, where the mixing is 1
ARCMIN = np.radians(1 / 60)
ONE_THREAD = Transform(nthreads=1)

SPHERE = Sphere(128)
PATCH = Patch((96, 96), (14 * ARCMIN,) * 2)
PERIODIC = replace(PATCH, periodic=True)
LARGER_SKY = replace(PERIODIC, shape=(384, 384))


@dataclass(frozen=True)
class Case:
    """A way of observing. `depth` is the noise in uK arcmin."""

    geometry: Geometry
    fields: str
    depth: float
    masked: bool = False


CASES = {
    "sphere-deep": Case(SPHERE, "T", 30),
    "sphere-noisy": Case(SPHERE, "T", 1000),
    "periodic-deep": Case(PERIODIC, "T", 10),
    "periodic-noisy": Case(PERIODIC, "T", 100),
    "mask-deep": Case(SPHERE, "T", 30, masked=True),
    "mask-noisy": Case(SPHERE, "T", 1000, masked=True),
    "mask-pol-deep": Case(SPHERE, "EB", 3, masked=True),
    "mask-pol-noisy": Case(SPHERE, "EB", 50, masked=True),
    "cut-deep": Case(PATCH, "T", 10),
    "cut-noisy": Case(PATCH, "T", 100),
}


def cmb(field: str) -> Callable[[Floats], Floats]:
    table = cmb_spectra(2000)[field]
    return lambda ell: np.interp(ell, np.arange(len(table)), table)


def foreground(field: str, slope: float) -> Callable[[Floats], Floats]:
    return lambda ell: FOREGROUND_AT_80[field] * (np.maximum(ell, 2) / 80) ** slope * (ell >= 2)


def observe(case: Case, rng: np.random.Generator) -> list[Map]:
    """Draw every channel's map."""
    whole = LARGER_SKY if case.geometry == PATCH else case.geometry
    sources = {
        field: [
            draw_modes(whole, spectrum, lmax=whole.lmax, rng=rng, field=field)
            for spectrum in (cmb(field), *(foreground(field, slope) for slope in SLOPES))
        ]
        for field in case.fields
    }
    maps = []
    for channel, row in zip(CHANNELS, MIXING, strict=True):
        seen = {}
        for field, emissions in sources.items():
            values = sum(factor * each.values for factor, each in zip(row, emissions, strict=True))
            term = replace(emissions[0], values=values), partial(channel.beam.transfer, field=field)
            seen[field] = combine([term], geometry=whole, lmax=whole.lmax, pixel_window=True)
        sky = synthesise(seen, transform=ONE_THREAD).values
        sky = sky[(..., *map(slice, case.geometry.shape))]
        noise = case.depth * ARCMIN / np.sqrt(whole.pixel_area) * rng.standard_normal(sky.shape)
        maps.append(Map(sky + noise, case.geometry))
    return maps


def true_bandpowers(geometry: Geometry, bands: Bands, field: str) -> Floats:
    every = shells(geometry, bands.lmax)
    ell, count = every.ell[every.ell >= bands.lmin], every.count[every.ell >= bands.lmin]
    band, weight = bands.index(ell), count * ell * (ell + 1)
    return np.bincount(band, weight * cmb(field)(ell)) / np.bincount(band, weight)


class Study:
    """One case, fitted with the default bands and with bands twice as wide."""

    def __init__(self, case: Case, mask: Map | None) -> None:
        self.case, geometry = case, case.geometry
        self.coverage = Coverage([geometry], mask=mask if case.masked else None, nthreads=1)
        self.weights = self.coverage.weights
        self.purifier = self.coverage.purifier(geometry) if "B" in case.fields else None
        widest = self.purifier.weights if self.purifier else self.weights
        default = default_bands(
            geometry, CHANNELS, weights=widest, fields=case.fields, min_channels=4
        )
        wide = Bands([default.lmin, *default.edges[2:-1:2], default.edges[-1]])
        self.bands = {"default": default, "wide": wide}
        self.spectrometers: dict[str, Spectrometer] = {}
        self.fits: dict[tuple[str, str, str], list[Fit]] = {}

    def modes(self, draw: int) -> dict[str, list[Modes]]:
        maps = observe(self.case, np.random.default_rng([draw, int(self.case.depth)]))
        lmax = analysis_lmax(self.bands["default"], self.case.geometry, self.weights)
        options = {"lmax": lmax, "transform": ONE_THREAD}
        wanted = self.bands["default"].lmax
        analysed = [analyse(self.coverage.tapered(sky), wanted=wanted, **options) for sky in maps]
        modes = {field: [each[field] for each in analysed] for field in self.case.fields}
        if self.purifier:
            modes[PURE_B] = [self.purifier.apply(sky, **options) for sky in maps]
        return modes

    def add(self, modes: dict[str, list[Modes]]) -> None:
        components = [
            Component("cmb", mixing=MIXING[:, 0], allow_negative=True),
            Component("foregrounds", dim=2, allow_negative=True),
        ]
        measured = {}
        for name, noise in (("default", "white"), ("default", "free"), ("wide", "white")):
            if name not in self.spectrometers:
                self.spectrometers[name] = Spectrometer(
                    modes,
                    CHANNELS,
                    self.bands[name],
                    weights=self.weights,
                    purifier=self.purifier,
                    nthreads=1,
                )
            if name not in measured:
                measured[name] = self.spectrometers[name].measure(modes)
            for field, spectra in measured[name].items():
                fits = self.fits.setdefault((field, name, noise), [])
                # The first sky's fit is a near start for the rest, which saves most of the time.
                start = fits[0] if fits else None
                fits.append(fit(spectra, Model(components, noise=noise), start=start))

    def report(self, title: str, *, by_band: bool) -> None:
        for (field, name, noise), fits in sorted(self.fits.items()):
            bands = self.bands[name]
            truth = true_bandpowers(self.case.geometry, bands, field)
            offset = np.array([each.spectrum["cmb"] for each in fits]) - truth
            pulls = offset / np.array([each.spectrum_error["cmb"] for each in fits])
            bias, spread = offset.mean(axis=0) / offset.std(axis=0), pulls.std(axis=0)
            judged = np.array(bands.edges[:-1]) >= 30
            if not self.weights:
                judged = fits[0].spectra.n_modes >= 300
            judged &= np.isfinite([each.spectrum_error["cmb"] for each in fits]).all(axis=0)
            print(
                f"| {title} | {field * 2} | {name} | {noise} | {abs(bias[judged]).max():.2f} "
                f"| {pulls[:, judged].mean():+.2f} ({abs(pulls.mean(axis=0)[judged]).max():.2f}) "
                f"| {pulls[:, judged].std():.2f} "
                f"({spread[judged].min():.2f}-{spread[judged].max():.2f}) "
                f"| {np.mean([each.mismatch / each.dof for each in fits]):.3f} "
                f"| {np.mean([each.p_value < 0.05 for each in fits]):.1%} "
                f"| {np.mean([each.p_value > 0.95 for each in fits]):.1%} "
                f"| {sum(not each.converged for each in fits)} |",
                flush=True,
            )
            if by_band:
                rows = {"first l": bands.edges[:-1], "bias": bias, "pull": pulls.mean(axis=0)}
                for label, row in {**rows, "spread": spread}.items():
                    print(f"{label:>8}", *(f"{value:5.3g}" for value in np.round(row, 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--mask", type=Path, help="a HEALPix mask, for the cases named mask-...")
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--by-band", action="store_true", help="print every band's figures")
    options = parser.parse_args()
    names = options.cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    if options.mask is None and any(CASES[name].masked for name in names):
        parser.error("the masked cases need --mask")
    mask = read_mask(options.mask) if options.mask else None
    # The table counts what these would report one draw at a time.
    warnings.simplefilter("ignore", DataWarning)
    warnings.simplefilter("ignore", ConvergenceWarning)

    print(
        "| case | field | bands | noise | worst bias | mean pull (worst) | spread (range) "
        "| mismatch / dof | p < 0.05 | p > 0.95 | not converged |\n" + "|---" * 11 + "|"
    )
    for name in names:
        study = Study(CASES[name], mask)
        for draw in range(options.draws):
            study.add(study.modes(draw))
        study.report(name, by_band=options.by_band)


if __name__ == "__main__":
    main()
