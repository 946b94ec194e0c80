"""Score CMB maps made from WMAP against Planck's SMICA map.

    python scripts/validation/wmap_scores.py DATA [--bands default wide narrow] [--channels 5 8]

The score is the rms difference in uK over the pixels that the Planck common mask keeps, less a
monopole and dipole, at 60' and l <= 300. Planck's map is used for the score and for nothing else.
"""

import argparse
import warnings
from pathlib import Path

import healpy as hp
import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.pipeline.run import run

MASK = "com_mask_cutoff_0.9_nside_128.fits"
WMAP = {"K": 22.8, "Ka": 33.0, "Q": 40.7, "V": 60.8, "W": 93.5}
CHANNELS = [
    *((f"wmap_band_smth_imap_r7_9yr_{name}_v5", ghz, "mK_CMB") for name, ghz in WMAP.items()),
    ("p545_dgsm_128_1deg", 545.0, "MJy/sr"),
    ("p857_dgsm_128_1deg", 857.0, "MJy/sr"),
    ("h408_dgsm_128_1deg", 0.408, "K_RJ"),
]
BANDS = {
    "default": {"lmax": 300},
    "wide": {"edges": [2, 10, 20, 30, 60, 301]},
    "narrow": {"edges": [2, 10, 20, 30, *range(40, 300, 20), 301]},
}


def configuration(sky, *, n_channels, dim, bands="default", kind="unbiased"):
    """The first `n_channels` maps of the folder `sky`, with every other setting at its default."""
    return {
        "bands": BANDS[bands],
        "mask": {"map": str(sky / MASK)},
        "channel": [
            {
                "name": f"{ghz:g}",
                "map": str(sky / f"{stem}.fits"),
                "frequency_ghz": ghz,
                "unit": unit,
                "fwhm_arcmin": 60,
            }
            for stem, ghz, unit in CHANNELS[:n_channels]
        ],
        "component": [{"name": "cmb", "sed": "cmb"}, {"name": "foregrounds", "dim": dim}],
        "maps": {"filter": kind, "components": ["cmb"]},
    }


def score(cmb, sky):
    """The WMAP score of a map in uK."""
    planck = hp.alm2map(hp.map2alm(hp.read_map(sky / "map_smica_nside_128.fits"), lmax=300), 128)
    kept = hp.read_map(sky / MASK) > 0
    difference = hp.remove_dipole(np.where(kept, cmb - planck, hp.UNSEEN))
    return float(np.std(difference[kept]))


def score_every_dimension(sky, **options):
    for dim in ["auto", *range(1, options["n_channels"])]:
        try:
            result = run(configuration(sky, dim=dim, **options))
        except InputError:
            if dim in ("auto", 1):
                raise
            break
        fit = result.fits["T"]
        print(
            f"  dim {dim!s:>4}: {score(result.maps['cmb'].values, sky):5.2f} uK, "
            f"mismatch {fit.mismatch:.0f} for {fit.dof} dof{'' if fit.converged else ' (stopped)'}"
        )
        if fit.dimension_choice:
            print(f"            {fit.dimension_choice.reason}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--bands", nargs="+", choices=BANDS, default=["default"])
    parser.add_argument("--channels", nargs="+", type=int, choices=[5, 8], default=[5, 8])
    parser.add_argument("--filter", default="unbiased")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    sky = arguments.data.resolve() / "sky"
    for n_channels in arguments.channels:
        for bands in arguments.bands:
            print(f"{n_channels} channels, {bands} bands", flush=True)
            score_every_dimension(sky, n_channels=n_channels, bands=bands, kind=arguments.filter)


if __name__ == "__main__":
    main()
