"""Measure the default solver: against the paper's route, on real maps, and as problems grow.

    python scripts/benchmarks/fit.py [paper] [hard] [masks] [scaling] [colours] [large]

Times are CPU seconds on one thread, for whole calls of `fit`, error bars included.
"""

import argparse
import os
import resource
import time
import warnings
from itertools import islice
from pathlib import Path

import healpy as hp
import numpy as np
from threadpoolctl import threadpool_limits

import mdmc_sphere as mdmc
from mdmc_sphere.fitting.mismatch import evaluate, pose
from mdmc_sphere.fitting.solvers.em import em_steps, paper_start
from mdmc_sphere.simulation.simulate import simulate

DATA = Path(os.environ.get("MDMC_DATA", Path(__file__).parents[3] / "shared" / "data"))
HARD_CASES = [(5, 1), (5, 2), (5, 3), (8, 3), (8, 4), (8, 5)]


def timed(spectra, model, **options):
    start = time.process_time()
    result = mdmc.fit(spectra, model, **options)
    return result, time.process_time() - start


def draw(matrices, n_modes, rng):
    """Wishart matrices about `matrices`, by Bartlett's decomposition."""
    own = np.arange(matrices.shape[1])
    factor = np.tril(rng.normal(size=matrices.shape), -1)
    factor[:, own, own] = np.sqrt(rng.chisquare(n_modes[:, None] - own))
    factor = np.linalg.cholesky(matrices) @ factor
    return factor @ factor.mT / n_modes[:, None, None]


def paper_matrices():
    """The true matrices and mode counts of the `paper` preset, in the paper's 32 rings."""
    sky = simulate("paper", rng=0)
    truth, edges = sky.truth, np.array(sky.settings["bands"]["edges"])
    axis = 2 * np.pi * np.fft.fftfreq(truth.geometry.shape[0], truth.geometry.pixel_rad[0])
    ell = np.hypot(axis[:, None], axis).astype(int).ravel()
    ell = ell[(edges[0] <= ell) & (ell < edges[-1])]
    band = np.searchsorted(edges, ell, side="right") - 1
    n_modes = np.bincount(band)
    matrices = np.diag(truth.noise["T"][:, edges[1]])
    for name, law in truth.mixing.items():
        power = np.bincount(band, truth.spectra[name]["T"][ell]) / n_modes
        matrices = matrices + power[:, None, None] * np.outer(law, law)
    return matrices, n_modes


def paper(arguments):
    """The default and the paper's route take turns on the same draws, so they share any load."""
    matrices, n_modes = paper_matrices()
    model, rng = mdmc.Model.blind(3), np.random.default_rng(0)
    truth = mdmc.fit(mdmc.SpectralMatrices(matrices, n_modes), model)
    rows = {"auto": [], "em+bfgs": []}
    for number in range(arguments.draws):
        spectra = mdmc.SpectralMatrices(draw(matrices, n_modes, rng), n_modes)
        optimum = mdmc.fit(spectra, model, start=truth).mismatch
        for solver in rows if number % 5 == 0 else ["auto"]:
            result, seconds = timed(spectra, model, solver=solver)
            rows[solver].append((result.mismatch - optimum, seconds, result.converged))
    print(f"The paper's problem ({truth.dof} degrees of freedom)")
    medians = {}
    for solver, values in rows.items():
        excess, seconds, converged = np.transpose(values)
        medians[solver] = np.median(seconds)
        print(
            f"  {solver:8} {len(values):5d} draws, {np.sum(excess < 0.01)} within 0.01 of a fit "
            f"from the truth, {converged.sum():.0f} converged, "
            f"median {1e3 * medians[solver]:.1f} ms"
        )
    print(f"  ratio of medians {medians['em+bfgs'] / medians['auto']:.1f}")


def hard(_):
    print("Real maps: a known CMB, one free subspace, free noise")
    for n_channels, dim in HARD_CASES:
        path = DATA / "hard_fits" / f"wmap_{n_channels}_channels.npz"
        if not path.exists():
            print(f"  skipped: {path} is absent; set MDMC_DATA")
            return
        with np.load(path) as stored:
            spectra = mdmc.SpectralMatrices(stored["matrices"], stored["n_modes"])
            cmb = mdmc.Component("cmb", mixing=stored["cmb_mixing"])
        result, seconds = timed(spectra, mdmc.Model([cmb, mdmc.Component("fg", dim=dim)]))
        print(f"  {n_channels} channels, dim {dim}: {describe(result, seconds)}")


def masked_spectra(maps, mask, edges):
    """Plain pseudo-spectra in l(l+1)-weighted bands, so that only the fit is under test."""
    taper = mask * np.clip(2 * hp.smoothing(mask, np.radians(2), iter=0) - 1, 0, 1)
    centred = [taper * (sky - np.average(sky, weights=taper)) for sky in maps]
    alms = [hp.map2alm(sky, lmax=edges[-1] - 1, iter=0) for sky in centred]
    cl = np.array([[hp.alm2cl(one, other) for one in alms] for other in alms]).T
    ell, edges = np.arange(edges[-1]), np.array(edges)[:, None]
    weights = ((edges[:-1] <= ell) & (ell < edges[1:])) * (2 * ell + 1.0) * ell * (ell + 1)
    weights /= weights.sum(axis=1, keepdims=True)
    n_modes = np.mean(taper**2) ** 2 / np.mean(taper**4) / (weights**2 @ (1 / (2 * ell + 1)))
    return np.tensordot(weights, cl, 1) / np.mean(taper**2), n_modes


def masks(arguments):
    print(f"The same maps with other masks and bands, against {arguments.em_steps} EM steps")
    if not (DATA / "sky").is_dir():
        print(f"  skipped: {DATA / 'sky'} is absent; set MDMC_DATA")
        return
    names = [f"wmap_band_smth_imap_r7_9yr_{band}_v5" for band in ("K", "Ka", "Q", "V", "W")]
    names += [f"{survey}_dgsm_128_1deg" for survey in ("p545", "p857", "h408")]
    *maps, common = (
        hp.read_map(DATA / "sky" / f"{name}.fits", dtype=float)
        for name in [*names, "com_mask_cutoff_0.9_nside_128"]
    )
    with np.load(DATA / "hard_fits" / "wmap_8_channels.npz") as stored:
        law = stored["cmb_mixing"]
    height = hp.pix2vec(128, np.arange(len(common)))[2]
    for name, mask, edges in [
        ("|b| > 30 deg", common * (np.abs(height) > 0.5), [2, 20, 60, 120, 200, 301]),
        ("north", common * (height > 0), [2, 8, 12, 18, 27, 40, 60, 90, 135, 200, 250, 301]),
    ]:
        matrices, n_modes = masked_spectra(maps, mask, edges)
        for n, dim in HARD_CASES:
            spectra = mdmc.SpectralMatrices(matrices[:, :n, :n], n_modes)
            model = mdmc.Model(
                [mdmc.Component("cmb", mixing=law[:n]), mdmc.Component("fg", dim=dim)]
            )
            problem = pose(spectra, model)
            steps = em_steps(problem, evaluate(problem, paper_start(problem)))
            slow = next(islice(steps, arguments.em_steps - 1, None)).mismatch
            print(
                f"  {name}, {n} channels, dim {dim}: {describe(*timed(spectra, model))}; "
                f"EM {slow:.1f}"
            )


def planck_like(n_channels, n_bands, rng, *, knee=0):
    """Detectors at Planck's frequencies, depths and beams, in uK_CMB, with four foregrounds.

    Each has 1/f noise with a slope of its own, and its own knee below the multipole `knee`.
    """
    kind = np.arange(n_channels) % 9
    ghz = np.array([28.4, 44.1, 70.4, 100, 143, 217, 353, 545, 857])[kind]
    ghz = ghz * (1 + 0.02 * rng.normal(size=n_channels) * (n_channels > 9))
    depth = np.radians([2.5, 2.7, 3.5, 1.29, 0.55, 0.78, 2.56, 13.4, 317])[kind]
    sigma = np.radians([32, 28, 13, 9.7, 7.2, 4.9, 4.9, 4.7, 4.2])[kind] / 60 / 2.355
    channels = [mdmc.Channel(str(d), frequency_ghz=f, unit="uK_CMB") for d, f in enumerate(ghz)]
    dust = mdmc.emission_law("dust", channels, reference=6, fit=["beta"])
    low = [mdmc.emission_law(sed, channels, reference=0) for sed in ("synchrotron", "freefree")]
    laws = np.c_[dust.mixing(), low[0].mixing(), low[1].mixing(), dust.jacobian(dust.start)]
    edges = np.linspace(2, 1502, n_bands + 1).astype(int)
    ell = (edges[1:] + edges[:-1]) / 2
    rms = np.sqrt([3e5, 3e4, 1e4, 3e3] * ell[:, None] ** -np.array([2.5, 2.8, 2.2, 2.4]))
    powers = rms[:, :, None] * rms[:, None] * (0.7 * np.eye(4) + 0.3)
    cmb = 2 * np.pi * (1000 + 4000 * np.sin(ell / 140) ** 2) * np.exp(-((ell / 1300) ** 2)) / ell**2
    white = np.exp((ell[:, None] * sigma) ** 2)
    noise = depth**2 * white
    if knee:
        knees, slopes = rng.uniform([[knee / 8], [1]], [[knee], [2]], size=(2, n_channels))
        noise *= 1 + (knees / ell[:, None]) ** slopes
    noise = noise[:, None] * np.eye(n_channels)
    n_modes = np.diff(edges**2.0)
    matrices = draw(cmb[:, None, None] + laws @ powers @ laws.T + noise, n_modes, rng)
    return mdmc.SpectralMatrices(matrices, n_modes, edges=edges, white=white)


def grow(sizes):
    for noise in ("white", "free"):
        for n_channels, n_bands in sizes:
            spectra = planck_like(n_channels, n_bands, np.random.default_rng(0))
            cmb = mdmc.Component("cmb", mixing=np.ones(n_channels))
            result, seconds = timed(spectra, mdmc.Model([cmb, mdmc.Component("fg", dim=4)], noise))
            print(f"  {n_channels} x {n_bands}, {noise} noise: {describe(result, seconds)}")


def scaling(_):
    print("Channels x bands: a known CMB and a subspace of 4 dimensions")
    grow([(9, 75), (9, 150), (9, 300), (9, 600)])


def colours(_):
    """The two fits take turns, so they share any load."""
    print(
        "9 channels x 150 bands: the time with free noise, over that of white noise fitted as such"
    )
    parts = [mdmc.Component("cmb", mixing=np.ones(9)), mdmc.Component("fg", dim=4)]
    for knee in (0, 100, 400):
        ratios, undetected = [], 0
        for seed in range(7):
            white, true = (
                planck_like(9, 150, np.random.default_rng(seed), knee=k) for k in (0, knee)
            )
            result, seconds = timed(true, mdmc.Model(parts, "free"))
            ratios.append(seconds / timed(white, mdmc.Model(parts, "white"))[1])
            undetected += any(note.code == "undetected" for note in result.warnings)
        print(
            f"  {f'1/f noise, knees up to l = {knee}' if knee else 'white noise'}: median "
            f"{np.median(ratios):.1f}, at most {max(ratios):.1f}; a dimension is lost in the noise "
            f"in {undetected} of {len(ratios)} skies"
        )


def large(_):
    print("Many detectors")
    grow([(100, 100)])
    print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def describe(result, seconds):
    state = "converged" if result.converged else "NOT CONVERGED"
    return f"mismatch {result.mismatch:.1f} for {result.dof}, {state}, {seconds:.2f} s"


def main():
    parts = {part.__name__: part for part in (large, paper, hard, masks, scaling, colours)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--em-steps", type=int, default=50_000)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    warnings.simplefilter("ignore", mdmc.DataWarning)
    # The first fit imports parts of SciPy, which is not what is being timed.
    mdmc.fit(mdmc.SpectralMatrices([np.eye(3) + 1], [99]), mdmc.Model.blind(1), solver="em+bfgs")
    with threadpool_limits(1):
        for name in arguments.parts or parts:
            parts[name](arguments)


if __name__ == "__main__":
    main()
