"""Time `mdmc run` on a CAR strip of six channels of I, Q and U, beside its bare transforms.

    python scripts/benchmarks/car_strip.py WORK_FOLDER [--arcmin 2] [--lmax 4000]

The strip runs from declination -60 to +20. The bare transforms are the run's own calls to ducc0,
on data already in memory. Each channel takes those of its tapered map, three for pure B, those of
its filled map, and six to rid that of leaked E; each component a synthesis.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import ducc0
import numpy as np
import tomlkit

import mdmc_sphere as mdmc
from mdmc_sphere.cosmology import cmb_spectra
from mdmc_sphere.geometry.harmonics import combine, draw_modes, synthesise
from mdmc_sphere.geometry.pixels import pixels_of

GHZ = (30, 40, 90, 150, 220, 280)


def prepare(folder, car, lmax, fwhm_arcmin):
    """One beam for all, so that two syntheses make every channel and none ends early."""
    rng, ell, beam = np.random.default_rng(0), np.arange(lmax + 1), mdmc.Beam.gaussian(fwhm_arcmin)

    def observed(spectra):
        modes = {}
        for field in "TEB":
            sky = draw_modes(car, lambda _, f=field: spectra[f], lmax=lmax, rng=rng, field=field)
            sky = replace(sky, values=np.complex64(sky.values))
            modes[field] = combine(
                [(sky, beam.transfer)], geometry=car, lmax=lmax, pixel_window=True
            )
        return synthesise(modes).values

    red = 0.3 * (np.maximum(ell, 20) / 80) ** -2.6
    cmb, dust = observed(cmb_spectra(lmax)), observed({"T": red, "E": red / 30, "B": red / 60})
    rms = np.float32(np.radians(10 / 60) / np.sqrt(pixels_of(car).areas))
    channels = []
    for ghz in GHZ:
        values = rms * rng.standard_normal(cmb.shape, np.float32) + cmb + (ghz / 280) ** 3 * dust
        mdmc.write_map(folder / f"{ghz}.fits", mdmc.Map(values, car, "uK_CMB"))
        channels.append({"name": str(ghz), "map": f"{ghz}.fits", "fwhm_arcmin": fwhm_arcmin})
    config = {
        "fields": "TEB",
        "bands": {"lmax": lmax},
        "channel": channels,
        "component": [{"name": "cmb", "sed": "cmb"}, {"name": "dust"}],
    }
    (folder / "strip.toml").write_text(tomlkit.dumps(config))


def bare_seconds(car, lmax, nthreads):
    pixels = pixels_of(car)
    rings, reach = pixels.rings(), pixels.coupling_reach(lmax)
    maps = np.random.default_rng(0).standard_normal((2, np.prod(car.shape)), np.float32)

    def timed(call, **options):
        start = time.perf_counter()
        return call(**options, **rings, nthreads=nthreads), time.perf_counter() - start

    def analysis(spin, lmax):
        return timed(ducc0.sht.adjoint_synthesis, map=maps[: 1 + (spin > 0)], spin=spin, lmax=lmax)

    scalar, tensor = analysis(0, reach)[1], analysis(2, reach)[1]
    filled = synthesis = 0
    for spin in (0, 2):
        alm, forward = analysis(spin, lmax)
        backward = timed(ducc0.sht.synthesis, alm=alm, spin=spin, lmax=lmax)[1]
        filled, synthesis = filled + forward, synthesis + backward
    return {
        "tapered": 6 * (scalar + tensor),
        "pure B": 6 * (scalar + 2 * tensor),
        "filled": 6 * filled,
        "leaked E": 6 * 3 * (forward + backward),
        "syntheses": 2 * synthesis,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--arcmin", type=float, default=2)
    parser.add_argument("--lmax", type=int, default=4000)
    parser.add_argument("--threads", default="2")
    parser.add_argument("--prepare", action="store_true", help="only make the maps")
    arguments = parser.parse_args()
    folder, car = arguments.folder, mdmc.Car.covering(arguments.arcmin, lat_deg=(-60, 20))
    if arguments.prepare:
        folder.mkdir(parents=True, exist_ok=True)
        return prepare(folder, car, arguments.lmax, 1.5 * arguments.arcmin)
    # In a process of its own, since a child's peak memory starts at its parent's.
    if not (folder / "strip.toml").exists():
        subprocess.run([sys.executable, *sys.argv, "--prepare"], check=True)
    for stale in (".mdmc-cache", "strip-result"):
        shutil.rmtree(folder / stale, ignore_errors=True)
    words = "-m", "mdmc_sphere", "run", folder / "strip.toml", "--threads", arguments.threads
    os.sync()
    start = time.perf_counter()
    _, status, usage = os.wait4(
        subprocess.Popen([sys.executable, *words], stdout=subprocess.DEVNULL).pid, 0
    )
    if status:
        raise SystemExit(f"mdmc run ended with status {os.waitstatus_to_exitcode(status)}")
    seconds = time.perf_counter() - start
    bare = bare_seconds(car, arguments.lmax, int(arguments.threads))
    summary = json.loads((folder / "strip-result" / "summary.json").read_text())
    print("bare:", ", ".join(f"{name} {each:.1f} s" for name, each in bare.items()))
    print("stages:", summary["provenance"]["seconds"])
    ratio, peak_gb = seconds / sum(bare.values()), usage.ru_maxrss * 1024 / 1e9
    print(f"mdmc run with its report: {seconds:.1f} s, {ratio:.2f} times bare, {peak_gb:.2f} GB")
    return None


if __name__ == "__main__":
    main()
