"""Look for a default map that is far worse than the pooled ILC's, and is not called wrong.

    python scripts/validation/map_sweep.py SHARED [--trials 60] [--first 0] [--local]

SHARED is the folder that holds skies.py and its data. Each trial draws a mask, a dimension, some of
Planck's channels, errors of gain and a spread of the spectral indices. It observes that sky at
nside 64 to l = 128, and scores the unbiased and Wiener CMB maps at 2 degrees, on the faintest 60%.
"""

import argparse
import sys
import warnings
from functools import cache
from pathlib import Path

import healpy as hp
import numpy as np

import mdmc_sphere as mdmc

NSIDE, LMAX, BEAM = 64, 128, 120
EDGES = [2, 14, 22, 31, 42, 55, 70, 88, 108, 129]
GHZ = np.array([28.4, 44.1, 70.4, 100, 143, 217, 353, 545, 857])
FWHM = np.array([32.3, 27.9, 13.1, 9.7, 7.2, 4.9, 4.9, 4.7, 4.2])
DEPTH = np.array([150, 162, 210, 77, 33, 47, 154, 800, 19000])  # uK_CMB arcmin
MOST = 2.0  # times the ILC's error


@cache
def galaxy(skies, ghz, spread):
    return hp.map2alm(skies.galaxy(ghz, spread=spread), lmax=LMAX, iter=0)


def kept(skies, percent):
    return hp.ud_grade(1.0 * skies.galactic_mask(percent), NSIDE) == 1


def trial(skies, seed, *, local=False):
    """What was drawn, and by filter: the error in uK, and whether the map was called wrong."""
    rng = np.random.default_rng([15, seed])
    rows = np.sort(rng.choice(len(GHZ), rng.integers(5, len(GHZ) + 1), replace=False))
    drawn = {
        "channels": GHZ[rows].tolist(),
        "dim": [*range(1, len(rows) - 2), "auto"][rng.integers(len(rows) - 2)],
        "mask": int(rng.choice([70, 80, 90, 97, 100])),
        "gain_error": float(rng.choice([0, 3e-4, 1e-3, 3e-3, 1e-2])),
        "spread": float(rng.choice([0, 0.5, 1, 2])),
    }
    cmb, channels, maps = skies.draw(skies.theory()["TT"], LMAX, rng), [], []
    for ghz, fwhm, depth in zip(GHZ[rows], FWHM[rows], DEPTH[rows], strict=True):
        beam = mdmc.Beam.gaussian(fwhm)
        channels.append(mdmc.Channel(f"{ghz:g}", frequency_ghz=ghz, unit="uK_CMB", beam=beam))
        gain = 1 + drawn["gain_error"] * rng.normal() * (1 if ghz < 400 else 10)
        sky = hp.almxfl(cmb + galaxy(skies, ghz, drawn["spread"]), gain * skies.beam(fwhm, LMAX))
        maps.append(hp.alm2map(sky, NSIDE) + skies.white([depth], 12 * NSIDE**2, NSIDE, rng)[0])
    mask = None if drawn["mask"] == 100 else 1.0 * kept(skies, drawn["mask"])
    spectra = mdmc.spectral_matrices(maps, channels, EDGES, mask=mask, pixel_window=False)
    parts = [
        mdmc.Component("cmb", mixing=np.ones(len(rows))),
        mdmc.Component("galaxy", dim=drawn["dim"]),
    ]
    fit = mdmc.fit(spectra, mdmc.Model(parts))
    true, region = hp.alm2map(hp.almxfl(cmb, skies.beam(BEAM, LMAX)), NSIDE), kept(skies, 60)

    def score(made, mask):
        found = mdmc.separate(made, maps, channels, mask=mask, fwhm_arcmin=BEAM, pixel_window=False)
        error = hp.remove_dipole(np.where(region, found.maps["cmb"].values - true, hp.UNSEEN))
        return float(error[region].std()), any(note.code == "bad_map" for note in made.warnings)

    filters = {
        kind: mdmc.make_filter(fit, kind=kind, components=["cmb"], channels=channels)
        for kind in ("ilc", "unbiased", "wiener")
    }
    scores = {kind: score(made, mask) for kind, made in filters.items()}
    if local:
        made = mdmc.localise(filters["unbiased"], fit, maps, channels, pixel_window=False)
        scores["local"] = score(made, None)
    return drawn, scores


def failures(scores):
    return [
        name
        for name, (error, wrong) in scores.items()
        if error > MOST * scores["ilc"][0] and not wrong
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shared", type=Path)
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--local", action="store_true", help="try local weights too")
    arguments = parser.parse_args()
    sys.path.insert(0, str(arguments.shared))
    import skies

    warnings.simplefilter("ignore")
    every = []
    for seed in range(arguments.first, arguments.first + arguments.trials):
        drawn, scores = trial(skies, seed, local=arguments.local)
        shown = ", ".join(
            f"{name} {error:.2f}{'!' * wrong}" for name, (error, wrong) in scores.items()
        )
        print(
            seed,
            *drawn.values(),
            shown,
            *(f"FAILED: {name}" for name in failures(scores)),
            flush=True,
        )
        every.append(scores)
    for name in list(every[0])[1:]:
        ratios = [scores[name][0] / scores["ilc"][0] for scores in every]
        called = sum(scores[name][1] for scores in every)
        spread = f"median {np.median(ratios):.2f}, worst {max(ratios):.2f}"
        print(f"{name} over the ILC: {spread}; {called} called wrong")
    sys.exit(any(map(failures, every)))


if __name__ == "__main__":
    main()
