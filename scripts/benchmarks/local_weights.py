"""The cost of local weights: `mdmc run` with them and without, files to files, with no report.

    python scripts/benchmarks/local_weights.py WORK_FOLDER [--nside 2048] [--lmax 4000]

Nine channels with Planck's beams and depths see a CMB and two emissions whose brightness follows a
Galactic plane. Each run is a process of its own, and its processor time is summed over threads.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import tomlkit

import mdmc_sphere as mdmc
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.geometry.harmonics import analyse, combine, draw_modes, synthesise

GHZ = np.array([28.4, 44.1, 70.4, 100, 143, 217, 353, 545, 857])
FWHM = np.array([32.3, 27.9, 13.1, 9.7, 7.2, 4.9, 4.9, 4.7, 4.2])
DEPTH = np.array([150, 162, 210, 77, 33, 47, 154, 800, 19000])  # uK_CMB arcmin


def write_maps(folder, nside, lmax):
    sphere, rng = mdmc.Sphere(nside), np.random.default_rng(0)
    channels = [mdmc.Channel(f"{ghz:g}", frequency_ghz=ghz, unit="uK_CMB") for ghz in GHZ]
    laws = [np.ones(len(GHZ))]
    laws += [
        mdmc.emission_law(sed, channels, reference=4).mixing() for sed in ("dust", "synchrotron")
    ]
    height = np.linspace(1, -1, sphere.shape[0], dtype=np.float32)
    envelope = 1 + 30 * np.exp(-((height / 0.1) ** 2))
    fields = []
    for number, (power, slope) in enumerate([(6e3, -2), (1e3, -2.6), (0.1, -2.8)]):
        modes = draw_modes(
            sphere, lambda ell, a=power, s=slope: a * (ell + 1) ** s, lmax=lmax, rng=rng
        )
        modes = Modes(modes.values.astype(np.complex64), sphere, lmax, False)
        if number:
            sky = mdmc.Map(synthesise({"T": modes}).values * envelope, sphere)
            modes = analyse(sky, lmax=lmax, pixel_window=False)["T"]
        fields.append(modes)
    pixel_arcmin = 60 * np.degrees(np.sqrt(sphere.pixel_area))
    for row, channel in enumerate(channels):
        beam = mdmc.Beam.gaussian(FWHM[row]).transfer
        terms = [
            (each, lambda ell, a=law[row], b=beam: a * b(ell))
            for each, law in zip(fields, laws, strict=True)
        ]
        top = min(lmax, round(3e4 / FWHM[row]))
        values = synthesise(
            {"T": combine(terms, geometry=sphere, lmax=top, pixel_window=False)}
        ).values
        values += np.float32(DEPTH[row] / pixel_arcmin) * rng.standard_normal(
            values.shape, np.float32
        )
        mdmc.write_map(folder / f"{channel.name}.fits", mdmc.Map(values, sphere, "uK_CMB"))


def cost(folder, lmax, local):
    """The processor seconds and peak gigabytes of one run."""
    config = {
        "pixel_window": False,
        "bands": {"lmax": lmax},
        "channel": [
            {"name": f"{ghz:g}", "map": f"{ghz:g}.fits", "frequency_ghz": ghz, "fwhm_arcmin": fwhm}
            for ghz, fwhm in zip(GHZ.tolist(), FWHM.tolist(), strict=True)
        ],
        "component": [{"name": "cmb", "sed": "cmb"}, {"name": "foregrounds", "dim": 2}],
        "fit": {"noise": "white"},
        "maps": {"filter": "unbiased", "components": ["cmb"], "local": local},
        "run": {"cache": False},
    }
    path = folder / f"{'local' if local else 'global'}.toml"
    path.write_text(tomlkit.dumps(config))
    words = [sys.executable, "-m", "mdmc_sphere", "run", str(path), "--no-report", "--overwrite"]
    _, status, usage = os.wait4(subprocess.Popen(words).pid, 0)
    if status:
        raise SystemExit(f"{path} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--nside", type=int, default=2048)
    parser.add_argument("--lmax", type=int, default=4000)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    if not (arguments.folder / "857.fits").exists():
        write_maps(arguments.folder, arguments.nside, arguments.lmax)
    plain, local = (cost(arguments.folder, arguments.lmax, each) for each in (False, True))
    print(f"global: {plain[0]:.1f} s, {plain[1]:.2f} GB")
    print(f"local:  {local[0]:.1f} s, {local[1]:.2f} GB; {local[0] / plain[0]:.2f} times as long")


if __name__ == "__main__":
    main()
