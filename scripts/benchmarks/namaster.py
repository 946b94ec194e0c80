"""Pure B against NaMaster (pymaster, which must be installed): bandpowers, errors and CPU time.

    OMP_NUM_THREADS=1 python scripts/benchmarks/namaster.py [--skies 30] [--nside 512]

The bandpowers are of the ground survey's 93 GHz channel, in bands of 20 from l = 30 to 249. The
time is for the 6 x 6 matrices of pure B to l = 2 nside, from the mask on. NaMaster is handed
weights that are already tapered, makes one coupling matrix for all pairs, and gives EE too.
"""

import argparse
import itertools
import os
import sys
import time
import warnings
from pathlib import Path

import healpy as hp
import numpy as np
import pymaster as nmt

import mdmc_sphere as mdmc
from mdmc_sphere.geometry.purity import PURE_B
from mdmc_sphere.pipeline.footprint import Coverage
from mdmc_sphere.spectra.measure import Spectrometer

DATA = Path(os.environ.get("MDMC_DATA", Path(__file__).parents[3] / "shared" / "data"))
sys.path.insert(0, str(DATA.parent))
import skies  # noqa: E402

EDGES = np.arange(30, 251, 20)


def their_bandpowers(weights, maps, beam):
    """BB in our bands, from NaMaster's flat bins of 10 from l = 10, which cover every multipole."""
    edges = np.array([2, *range(10, 381, 10), 384])
    bins, workspace, found = nmt.NmtBin.from_edges(edges[:-1], edges[1:]), None, []
    for sky in maps:
        field = nmt.NmtField(weights, sky, beam=beam, purify_b=True, n_iter=0, n_iter_mask=3)
        workspace = workspace or nmt.NmtWorkspace.from_fields(field, field, bins)
        found.append(workspace.decouple_cell(nmt.compute_coupled_cell(field, field))[3])
    return np.array(found)[:, 3:25].reshape(len(found), -1, 2).mean(axis=2)


def compare_bandpowers(count):
    sphere, hits, rng = mdmc.Sphere(128), skies.ground_footprint()[0], np.random.default_rng(0)
    beam, theory, ell = skies.beam(30, 383, True), skies.theory(), np.arange(301)
    noise = (
        np.radians(2.6 * 2**0.5 / 60) ** 2 * (1 + (np.maximum(ell, 1) / 50) ** -2.5) * (ell >= 10)
    )
    scale = np.sqrt(np.mean(hits**2) / hits.mean() / np.where(hits > 0, hits, np.inf))

    def drawn(e, b, window=None):
        return skies.to_qu(skies.draw(e, 300, rng), skies.draw(b, 300, rng), 128, window)

    maps = [
        (hits > 0) * drawn(theory["EE"], theory["BB"], beam) + scale * drawn(noise, noise)
        for _ in range(count)
    ]
    coverage = Coverage([sphere], depths={"93": lambda: mdmc.Map(hits, sphere)})
    purifier = coverage.purifier(sphere)
    modes = [
        {PURE_B: [purifier.apply(mdmc.Map(each, sphere), lmax=383, pixel_window=False)]}
        for each in maps
    ]
    channel, bands = (
        mdmc.Channel("93", beam=mdmc.Beam.gaussian(30)),
        mdmc.Bands(range(30, 251, 10), "flat"),
    )
    meter = Spectrometer(modes[0], [channel], bands, weights=coverage.weights, purifier=purifier)
    ours = np.array(
        [meter.measure(each)["B"].matrices.reshape(-1, 2).mean(axis=1) for each in modes]
    )
    error = ours.std(axis=0, ddof=1)
    usual = hp.smoothing(hits, np.radians(2)).clip(0) * nmt.mask_apodization(
        1.0 * (hits > 0), 10, "C2"
    )
    for name, weights in (
        ("our weights", purifier.weights.values.astype(float)),
        ("hits and a C2 taper of 10 degrees", usual),
    ):
        theirs = their_bandpowers(weights, maps, beam)
        print(f"With {name}: we scatter {np.mean(error / theirs.std(0, ddof=1)):.2f} as much")
        if weights is not usual:  # other weights see another mean noise
            apart = (ours - theirs) / error
            print(f"  and we differ by {np.sqrt(np.mean(apart**2)):.2f} sigma rms", flush=True)


def compare_time(nside):
    hits = hp.ud_grade(skies.ground_footprint()[0], nside)
    maps = np.random.default_rng(0).standard_normal((6, 2, len(hits)))
    edges, start = np.arange(2, 2 * nside + 2, 32), time.process_time()
    mdmc.spectral_matrices(
        maps, None, edges, field="B", hits=hits, transform=mdmc.Transform(nthreads=1)
    )
    ours = time.process_time() - start
    sphere = mdmc.Sphere(nside)
    coverage = Coverage([sphere], depths={"a": lambda: mdmc.Map(hits, sphere)})
    weights, lmax = coverage.purifier(sphere).weights.values.astype(float), int(edges[-1]) - 1
    print(f"Six channels at nside {nside}: {ours:.1f} CPU seconds", flush=True)
    for iterations in (0, 3):
        start = time.process_time()
        options = {"n_iter": iterations, "n_iter_mask": iterations, "lmax": lmax, "lmax_mask": lmax}
        fields = [nmt.NmtField(weights, each, purify_b=True, lite=True, **options) for each in maps]
        bins = nmt.NmtBin.from_edges(edges[:-1], edges[1:])
        workspace = nmt.NmtWorkspace.from_fields(fields[0], fields[0], bins)
        for pair in itertools.combinations_with_replacement(fields, 2):
            workspace.decouple_cell(nmt.compute_coupled_cell(*pair))
        theirs = time.process_time() - start
        print(
            f"NaMaster, n_iter {iterations}: {theirs:.1f} s, or {theirs / ours:.1f} times ours",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--skies", type=int, default=30, help="0 leaves out the bandpowers")
    parser.add_argument("--nside", type=int, default=512, help="0 leaves out the time")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mdmc.DataWarning)
    if options.skies:
        compare_bandpowers(options.skies)
    if options.nside:
        compare_time(options.nside)


if __name__ == "__main__":
    main()
