"""The bias, scatter and coverage of r on the ground survey, with the noise from four splits.

    python scripts/validation/ground_r.py CACHE [--skies 500] [--models moments blind2 ...]

Each sky's pure-B spectral matrices are kept in the folder CACHE, so that models share them. The
skies come from `skies.py`, beside the folder that MDMC_DATA names. With --ladder, it also counts
the warnings of the ladder of foreground models.
"""

import argparse
import os
import pickle
import sys
import time
import warnings
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

import mdmc_sphere as mdmc
from mdmc_sphere.pipeline.simulated.observatory import Observatory

DATA = Path(os.environ.get("MDMC_DATA", Path(__file__).parents[3] / "shared" / "data"))
sys.path.insert(0, str(DATA.parent))
import skies  # noqa: E402

EDGES, TENSOR_RATIO = range(30, 251, 20), 0.01
CHANNELS = [
    mdmc.Channel(f"{ghz:.0f}", frequency_ghz=ghz, unit="uK_CMB", beam=mdmc.Beam.gaussian(fwhm))
    for ghz, fwhm in zip(skies.GROUND_GHZ, skies.GROUND_FWHM, strict=True)
]


def laws(moments):
    dust, sync = (mdmc.emission_law(sed, CHANNELS, fit=["beta"]) for sed in ("dust", "synchrotron"))
    return [
        mdmc.Component("dust", law=dust, moments=moments),
        mdmc.Component("synchrotron", law=sync, correlated_with=["dust"]),
    ]


FOREGROUNDS = {
    "moments": laws(True),
    "laws": laws(False),
    "blind2": [mdmc.Component("galaxy", dim=2)],
    "blind3": [mdmc.Component("galaxy", dim=3)],
}


@cache
def observatory():
    """The steps of a run, with the work on the hits done once."""
    sphere = mdmc.Sphere(128)
    hits = dict.fromkeys(
        (each.name for each in CHANNELS), mdmc.Map(skies.ground_footprint()[0], sphere)
    )
    return Observatory(geometries=[sphere], hits=hits, mask=None, pixel_window=False, b_alone=True)


def matrices(folder, seed):
    """By r. One seed gives the same noise for any r, so the splits' differences serve both."""
    if (path := folder / f"{seed}.pickle").exists():
        return pickle.loads(path.read_bytes())
    bands, sphere = mdmc.Bands(list(EDGES)), observatory().geometries[0]

    def observe(splits):
        maps = [[mdmc.Map(each, sphere) for each in own] for own in splits.swapaxes(0, 1)]
        return observatory().observe(CHANNELS, maps, bands, None)

    sky = skies.ground(seed, splits=4)
    means, differences = observe(sky.maps)
    found = {0.0: observatory().measure((means, differences), bands)["B"]}
    cmb = skies.ground(seed, r=TENSOR_RATIO, splits=0).cmb
    means, _ = observe(cmb + sky.foreground + sky.noise.mean(axis=0, keepdims=True))
    spectra = observatory().measure((means, []), bands)["B"]
    found[TENSOR_RATIO] = replace(spectra, differences=found[0.0].differences)
    path.write_bytes(pickle.dumps(found))
    return found


def study(name, r, arguments):
    cmb = mdmc.Component("cmb", mixing=np.ones(6), spectrum=mdmc.CmbSpectrum("B", fit=["r"]))
    model = mdmc.Model([cmb, *FOREGROUNDS[name]], arguments.noise)
    rows, codes, start = [], Counter(), time.process_time()
    for seed in range(arguments.skies):
        fit = mdmc.fit(matrices(arguments.cache, seed)[r], model)
        if arguments.ladder:
            fit = mdmc.with_ladder(fit, model, CHANNELS)
        rows.append((fit.parameter_value["cmb.r"] - r, fit.parameter_error["cmb.r"]))
        codes.update(notice.code for notice in fit.warnings)
    miss, error = 1e3 * np.transpose(rows)
    within = [np.mean(np.abs(miss) < sigmas * error) for sigmas in (0.9945, 1.96)]
    print(
        f"{name:8} {r:<5g} {miss.mean():5.2f} +/- {miss.std() / len(miss) ** 0.5:.2f} "
        f"{miss.std(ddof=1):8.2f} {error.mean():6.2f} {within[0]:6.1%} {within[1]:6.1%} "
        f"{miss.min():6.1f} {(time.process_time() - start) / len(miss):6.2f}  {dict(codes) or ''}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cache", type=Path)
    parser.add_argument("--skies", type=int, default=500)
    parser.add_argument("--models", nargs="+", choices=FOREGROUNDS, default=["moments", "blind2"])
    parser.add_argument("--noise", choices=["splits", "uncorrelated_splits"], default="splits")
    parser.add_argument("--ladder", action="store_true")
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", mdmc.DataWarning)
    print("In units of 0.001, and CPU seconds a sky")
    print("model    r          bias      scatter  error    68%    95%  worst   time  warnings")
    for name in arguments.models:
        for r in (0.0, TENSOR_RATIO):
            study(name, r, arguments)


if __name__ == "__main__":
    main()
