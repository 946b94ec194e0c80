"""Bandpowers, p-values and r without foregrounds on the ground survey of `skies.py`.

    python scripts/validation/ground_spectra.py CACHE [--skies 300] [--cases NAME ...]

The weighted modes are linear in the maps. So pools of CMB skies and of noise are transformed once,
kept in the folder CACHE (4 GB), and summed in new combinations and signs for each sky. Cross terms
are then independent from sky to sky, but a mean keeps the error of the pool's own size.
"""

import argparse
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from ground_r import CHANNELS, EDGES, FOREGROUNDS, skies

import mdmc_sphere as mdmc
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.geometry.harmonics import analyse
from mdmc_sphere.geometry.purity import PURE_B
from mdmc_sphere.pipeline.footprint import Coverage
from mdmc_sphere.spectra.measure import Spectrometer

SPHERE, LMAX, SPLITS = mdmc.Sphere(128), 383, 4
FREE = mdmc.Component("cmb", mixing=np.ones(6), allow_negative=True)
CASES = {
    "B, no foregrounds": ("B", False, mdmc.Model([FREE], "splits")),
    "B, no foregrounds, free noise": ("B", False, mdmc.Model([FREE], "free")),
    "B, moments": ("B", True, mdmc.Model([FREE, *FOREGROUNDS["moments"]], "splits")),
    "E, no foregrounds": ("E", False, mdmc.Model([FREE], "splits")),
    "E, blind": ("E", True, mdmc.Model([FREE, *FOREGROUNDS["blind3"]], "splits")),
    "r, no foregrounds": (
        "B",
        False,
        mdmc.Model(
            [replace(FREE, allow_negative=False, spectrum=mdmc.CmbSpectrum("B", fit=["r"]))],
            "splits",
        ),
    ),
}


@cache
def coverage():
    hits = mdmc.Map(skies.ground_footprint()[0], SPHERE)
    return Coverage([SPHERE], depths={channel.name: lambda: hits for channel in CHANNELS})


def weighted(maps, parts):
    """Each channel's modes of plain E, plain B and pure B, or some `parts` of those three."""
    found = []
    for sky in (mdmc.Map(each, SPHERE) for each in maps):
        plain = analyse(coverage().tapered(sky), lmax=LMAX, wanted=EDGES[-1]).values()
        pure = coverage().purifier(SPHERE).apply(sky, lmax=LMAX)
        found.append(np.array([each.values for each in (*plain, pure)], np.complex64)[parts])
    return found


@cache
def pool(folder, name):
    part, parts, size = {
        "lensing": ("cmb", 2, 500),
        "cmb_e": ("cmb", slice(2), 100),
        "noise": ("noise", slice(3), 160),
        "foreground": ("foreground", slice(3), 1),
    }[name]
    if not (path := folder / f"{name}.npy").exists():
        drawn = (getattr(skies.ground(seed), part) for seed in range(size))
        np.save(path, np.squeeze([weighted(np.squeeze(each), parts) for each in drawn]))
    return np.load(path, mmap_mode="r")


def as_modes(values, field):
    keys = [PURE_B] if field == "B" else ["E", "B"]
    return {
        key: [
            Modes(np.ascontiguousarray(each[row]), SPHERE, LMAX, False, key[-1]) for each in values
        ]
        for row, key in enumerate(keys)
    }


@cache
def spectrometer(field):
    return Spectrometer(
        as_modes(np.zeros((6, 2, SPHERE.layout(LMAX).size), complex), field),
        CHANNELS,
        mdmc.Bands(list(EDGES)),
        weights=coverage().weights,
        purifier=coverage().purifier(SPHERE),
        variances=list(coverage().depths.variances.values()),
    )


@cache
def pooled(measurements):
    """The mean of independent measurements that were made alike, with all their modes."""
    means = {
        name: np.mean([getattr(each, name) for each in measurements], axis=0)
        for name in ("matrices", "leakage", "shift", "tilt")
    }
    return replace(measurements[0], n_modes=len(measurements) * measurements[0].n_modes, **means)


def matrices(folder, seed, field, with_foregrounds):
    rng, rows = np.random.default_rng([9, seed]), slice(2, 3) if field == "B" else slice(2)
    draws = pool(folder, "noise")
    picks = [rng.permutation(len(draws))[: 2 * SPLITS].reshape(SPLITS, 2) for _ in CHANNELS]
    signs = rng.choice([-1, 1], (SPLITS, 6, 2)).astype(np.float32) / np.float32(2**0.5)
    mean, *differences = (
        np.array(
            [np.tensordot(signs[k, d], draws[own[k], d, rows], 1) for d, own in enumerate(picks)]
        )
        for k in range(SPLITS)
    )
    cmb = pool(folder, "lensing")[:, :, None] if field == "B" else pool(folder, "cmb_e")
    sky = mean + cmb[seed % len(cmb)]
    if with_foregrounds:
        sky += pool(folder, "foreground")[:, rows]
    measure = spectrometer(field).measure
    noise = pooled([measure(as_modes(each, field), of_noise=True)[field] for each in differences])
    return replace(measure(as_modes(sky, field))[field], differences=(noise,))


def study(name, folder, count):
    field, with_foregrounds, model = CASES[name]
    fits = []
    for seed in range(count):
        spectra = matrices(folder, seed, field, with_foregrounds)
        fits.append(mdmc.fit(spectra, model, start=fits[0] if fits else None))
    if "cmb.r" in fits[0].parameter_value:
        miss = np.array([[each.parameter_value["cmb.r"]] for each in fits])
        error = np.array([[each.parameter_error["cmb.r"]] for each in fits])
        print(f"1000 r = {1e3 * miss.mean():.2f}, with a scatter of {1e3 * miss.std(ddof=1):.2f}")
    else:
        truth = spectra.average(skies.theory()[2 * field])
        miss = np.array([each.spectrum["cmb"] - truth for each in fits])
        error = np.array([each.spectrum_error["cmb"] for each in fits])
    p_values = np.array([each.p_value for each in fits])
    print(
        f"| {name} | {np.max(abs(miss.mean(axis=0)) / miss.std(axis=0)):.2f} "
        f"| {np.std(miss / error):.2f} "
        f"| {np.mean([each.mismatch / each.dof for each in fits]):.2f} "
        f"| {np.mean(p_values < 0.05):.1%} | {np.mean(p_values > 0.95):.1%} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cache", type=Path)
    parser.add_argument("--skies", type=int, default=300)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", mdmc.DataWarning)
    print("| case | worst bias | spread of pulls | mismatch / dof | p < 0.05 | p > 0.95 |")
    for name in options.cases:
        study(name, options.cache, options.skies)


if __name__ == "__main__":
    main()
