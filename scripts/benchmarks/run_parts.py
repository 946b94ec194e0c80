"""The processes of scripts/benchmark.py: making skies, the contenders, and their accuracy."""

import json
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomlkit

import mdmc_sphere as mdmc
from mdmc_sphere.geometry.harmonics import pixel_window
from mdmc_sphere.simulation.presets import PRESETS
from mdmc_sphere.spectra.defaults import channel_lmax
from mdmc_sphere.spectra.matrices import whitening


def prepare(folder: Path, description: str) -> None:
    """Write a Planck-like sky with a bright Galaxy, and three configurations for it."""
    case = json.loads(description)
    planck = PRESETS["planck"].instrument
    rows = np.arange(case["n_channels"]) % len(planck.channels)
    channels = [replace(planck.channels[row], name=f"d{n}") for n, row in enumerate(rows)]
    paths = [folder / f"{channel.name}.fits" for channel in channels]
    if case["made_from"]:
        for path in paths:
            sky = mdmc.read_map(folder.with_name(case["made_from"]) / path.name)
            (_write_nested if case["masked"] else _write_polarised)(path, sky)
    else:
        maps = _simulate(case, channels=channels, depth=planck.depth[rows], rng=0).maps
        for channel, path in zip(channels, paths, strict=True):
            mdmc.write_map(path, maps[channel.name])
    tables = [
        {"name": channel.name, "map": path.name, "frequency_ghz": channel.frequency_ghz}
        | {"fwhm_arcmin": channel.beam.fwhm_arcmin}
        for channel, path in zip(channels, paths, strict=True)
    ]
    foregrounds = {"name": "foregrounds", "dim": 1 if case["flat"] else 4}
    noise, other_noise = "white", "free"
    if case["as_user"]:
        foregrounds["dim"], noise, other_noise = "auto", "free", "white"
    config = {
        "fields": case["fields"],
        "periodic": case["flat"],
        "pixel_window": not case["flat"],
        "bands": {"lmax": case["lmax"]},
        "channel": tables,
        "component": [{"name": "cmb", "sed": "cmb"}, foregrounds],
        "fit": {"noise": noise},
        "maps": {"filter": "unbiased"},
    }
    if case["masked"]:
        data = Path(os.environ.get("MDMC_DATA", "../shared/data")).resolve()
        config["mask"] = {"map": str(next((data / "sky").glob("PR3vJan18_*.fits.gz")))}
    for name, changes in {
        "precise": {"run": {"precise": True, "cache": False}, "maps": {"components": []}},
        "refit": {"fit": {"noise": other_noise}},
        "fast": {},
    }.items():
        (folder / f"{name}.toml").write_text(tomlkit.dumps(config | changes))


def _simulate(case: dict, **options: object):
    size = case["size"]
    if not case["flat"]:
        return mdmc.simulate("planck", nside=size, **options)
    k = np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size))
    modes = np.fft.rfft2(np.random.default_rng(0).normal(size=(size, size))) * (k + 1e-3) ** -1.5
    patch = mdmc.Patch((size, size), (np.radians(1 / 60),) * 2, periodic=True)
    dust = mdmc.Map(1e-3 * np.fft.irfft2(modes, (size, size)), patch, "MJy/sr")
    templates = {"dust": mdmc.Template(dust, frequency_ghz=857), "tsz": None}
    return mdmc.simulate("paper", templates=templates, **options)


def _write_nested(path: Path, sky: mdmc.Map) -> None:
    import healpy as hp

    path.parent.mkdir(exist_ok=True)
    nested = hp.reorder(sky.values, r2n=True)
    hp.write_map(path, nested, nest=True, dtype=np.float32, column_units=sky.unit, overwrite=True)


def _write_polarised(path: Path, sky: mdmc.Map) -> None:
    """Q and U are faint copies of I, turned over: no real sky, but as much work as one."""
    turned = sky.values[::-1]
    mdmc.write_map(path, replace(sky, values=np.stack([sky.values, turned / 8, sky.values / 16])))


def bare(folder: Path) -> None:
    """Time ducc0 alone, on arrays in memory, for the transforms that the last run needed."""
    result = mdmc.load_result(folder / "fast-result", maps=False)
    geometry, bands, weights = result.geometry, result.bands, result.weights
    n_outputs = len(next(iter(result.filters.values())).outputs)
    masks = [None] if weights is None else [weights, None]
    needed = [channel_lmax(c, geometry, bands, mask) for c in result.channels for mask in masks]
    spins = [0, 2][: 1 + ("E" in result.fits)]
    ends = {*needed, bands.lmax}
    seconds = {
        lmax: sum(_transform_seconds(geometry, lmax, spin) for spin in spins) for lmax in ends
    }
    outputs = n_outputs * seconds[bands.lmax][1]
    totals = {
        "needed": sum(seconds[lmax][0] for lmax in needed) + outputs,
        "full": len(needed) * seconds[bands.lmax][0] + outputs,
    }
    print(json.dumps(totals))


def _transform_seconds(geometry: mdmc.Sphere | mdmc.Patch, lmax: int, spin: int) -> np.ndarray:
    """The better of two times for one analysis, and for one synthesis."""
    import ducc0

    maps = np.random.default_rng(0).random((1 + spin // 2, *geometry.shape), np.float32)
    if isinstance(geometry, mdmc.Patch):
        options = {"axes": (1, 2), "nthreads": 0}
        forth = lambda: ducc0.fft.r2c(maps, **options)  # noqa: E731
        back = lambda modes: ducc0.fft.c2r(modes, **options)  # noqa: E731
    else:
        options = ducc0.healpix.Healpix_Base(geometry.nside, "RING").sht_info()
        options |= {"lmax": lmax, "spin": spin, "nthreads": 0, "theta_interpol": True}
        forth = lambda: ducc0.sht.adjoint_synthesis(map=maps, **options)  # noqa: E731
        back = lambda modes: ducc0.sht.synthesis(alm=modes, **options)  # noqa: E731
    times = []
    for _ in range(2):
        start = time.perf_counter()
        modes = forth()
        middle = time.perf_counter()
        back(modes)
        times.append([middle - start, time.perf_counter() - middle])
    return np.min(times, axis=0)


def healpy(folder: Path, iterations: str) -> None:
    """A harmonic ILC as one writes it with healpy: less than `mdmc run` does, with no fit."""
    import healpy as hp

    result = mdmc.load_result(folder / "fast-result", maps=False)
    spectra, lmax, channels = result.fits["T"].spectra, result.bands.lmax, result.channels
    window = pixel_window(result.geometry, lmax)  # healpy's own is a download
    alms = []
    for channel in channels:
        alm = hp.map2alm(hp.read_map(folder / f"{channel.name}.fits"), lmax, iter=int(iterations))
        beam = hp.gauss_beam(np.radians(channel.beam.fwhm_arcmin / 60), lmax)
        alms.append(hp.almxfl(alm, 1 / np.maximum(beam * window, 1e-6), inplace=True))
    cl = np.empty((lmax + 1, len(alms), len(alms)))
    for i, j in zip(*np.triu_indices(len(alms)), strict=True):
        cl[:, i, j] = cl[:, j, i] = hp.alm2cl(alms[i], alms[j])

    ell, mixing = np.arange(lmax + 1.0), result.fits["T"].mixing["cmb"]
    matrices, weights = np.zeros_like(spectra.matrices), np.zeros((lmax + 1, len(alms)))
    for band, active in enumerate(spectra.active):
        part = slice(*spectra.edges[band : band + 2])
        matrices[band] = np.average(cl[part], 0, ((2 * ell + 1) * ell * (ell + 1))[part])
        raw = np.linalg.solve(matrices[band][np.ix_(active, active)], mixing[active])
        weights[part, active] = raw / (raw @ mixing[active])
    output = result.beam.transfer(ell) * window
    cmb = sum(hp.almxfl(alm, weight * output) for alm, weight in zip(alms, weights.T, strict=True))
    sky = hp.alm2map(cmb, result.geometry.nside)
    hp.write_map(folder / "healpy_cmb.fits", sky, dtype=np.float32, overwrite=True)
    np.save(folder / "healpy_matrices.npy", matrices)


def shift(folder: Path, contender: str) -> None:
    """The most that the bandpower of any combination of channels differs from the precise one."""
    largest = 0.0
    for field, fit in mdmc.load_result(folder / "precise-result", maps=False).fits.items():
        precise = fit.spectra
        if contender == "healpy":
            matrices = np.load(folder / "healpy_matrices.npy")
        else:
            fast = mdmc.load_result(folder / "fast-result", maps=False)
            matrices = fast.fits[field].spectra.matrices
        white = whitening(precise.observed)
        change = np.abs(np.linalg.eigvalsh(white @ (matrices - precise.matrices) @ white.mT))
        largest = max(largest, (change.max(axis=1) * np.sqrt(precise.n_modes / 2)).max())
    print(largest)


if __name__ == "__main__":
    name, folder, *rest = sys.argv[1:]
    {"prepare": prepare, "bare": bare, "healpy": healpy, "shift": shift}[name](Path(folder), *rest)
