"""Bias and pulls of the CMB's BB, EE and TE, with the noise taken from splits alone.

    python scripts/validation/split_noise.py --skies 300 [--patch]

The ground preset's six channels see the CMB and Gaussian dust and synchrotron in I, Q and U, in
four splits, with its hits or with a deep field on a flat patch. Each sky is fitted twice: with
independent noise, and with a correlation of 0.5 between neighbouring channels.

The channels are given one beam and one knee, so that all their maps are sums of a few whose
transforms can be shared. Each sky has a CMB of its own. Its foregrounds and noise are random
rotations of a pool of maps, so they are exactly Gaussian, and almost independent between skies.
"""

import argparse
from collections import defaultdict
from dataclasses import replace

import numpy as np

import mdmc_sphere as mdmc
from mdmc_sphere.cosmology import cmb_spectra
from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.inference.joint import fit_joint_quietly
from mdmc_sphere.pipeline.null_tests import Measured, parity_tests, split_tests
from mdmc_sphere.pipeline.simulated.observatory import Observatory
from mdmc_sphere.simulation.observing import ARCMIN, relative_rms
from mdmc_sphere.simulation.presets import PRESETS
from mdmc_sphere.simulation.sky.fields import Canvas, draw_cmb, tabulated

GROUND, BEAM, SPLITS = PRESETS["ground"], mdmc.Beam.gaussian(30), 4
CHANNELS = [replace(channel, beam=BEAM) for channel in GROUND.instrument.channels]
CORRELATIONS = (0.0, 0.5)
NOISE_POOL, FOREGROUND_POOL = 72, 16
FOREGROUND_BB = {"dust": 5.0, "synchrotron": 1.0}  # D_l at l = 80, at 280 and at 27 GHz


class Survey:
    """The weights, the bands, and the transforms that skies share."""

    def __init__(self, patch: bool, rng: np.random.Generator) -> None:
        if patch:
            geometry = mdmc.Patch((96, 96), (20 * ARCMIN, 20 * ARCMIN))
            radius = np.hypot(*np.meshgrid(*2 * [np.linspace(-1, 1, 96)]))
            hits = mdmc.Map(np.exp(-2 * radius**2) * (radius < 1), geometry)
            self.canvas = Canvas(geometry, geometry.lmax, "TEB")
            self.bands = mdmc.Bands(range(50, 351, 60))
        else:
            self.canvas = GROUND.canvas(64, None, "TEB")
            hits, self.bands = GROUND.hits(self.canvas), mdmc.Bands(range(30, 131, 20))
        self.rng, self.cmb, self.footprints = rng, cmb_spectra(self.canvas.lmax), {}
        self.observatory = Observatory(
            geometries=[hits.geometry],
            hits={channel.name: hits for channel in CHANNELS},
            mask=None,
            pixel_window=False,
            joint=True,
        )
        self.noise = self._pool(self._noise(hits) for _ in range(NOISE_POOL))
        ell = np.maximum(self.canvas.ell, 10)
        bb = 2 * np.pi / ell**2 * (ell / 80) ** -0.5
        dusty = {"T": 200 * bb, "E": 2 * bb, "B": bb, "TE": 7 * bb}
        self.foregrounds = self._pool(self._sky(dusty) for _ in range(FOREGROUND_POOL))
        self.laws = {
            name: mdmc.emission_law(name, CHANNELS, reference=reference, fit=["beta"])
            for name, reference in zip(FOREGROUND_BB, ("280", "27"), strict=True)
        }

    def _sky(self, spectra: dict) -> np.ndarray:
        modes = draw_cmb(self.canvas, spectra, int(self.rng.integers(2**63)))
        return self.canvas.planes_of(*(self.canvas.sum((m, BEAM.transfer)) for m in modes.values()))

    def _noise(self, hits: mdmc.Map) -> np.ndarray:
        """Of 1 uK arcmin, with a knee at l = 50."""
        excess = tabulated(ARCMIN**2 * (50 / np.maximum(self.canvas.ell, 10)) ** 2.5)
        drift = self.canvas.planes_of(*(self.canvas.draw(excess, self.rng, f) for f in "TEB"))
        white = self.rng.normal(0, ARCMIN / hits.geometry.pixel_area**0.5, drift.shape)
        return (drift + white) * relative_rms(hits)

    def _pool(self, planes) -> dict[str, np.ndarray]:
        maps = ([mdmc.Map(each, self.canvas.geometry)] for each in planes)
        found = [
            self.observatory.observe(CHANNELS[:1], [each], self.bands, 1)[0][0] for each in maps
        ]
        self.like = found[0]
        return {
            k: np.array([e.for_spectra[k].values for e in found]) for k in self.like.for_spectra
        }

    def _rotated(self, pool: dict, count: int) -> dict[str, np.ndarray]:
        rotation, triangle = np.linalg.qr(self.rng.normal(size=(len(pool["T"]), count)))
        return {key: (rotation * np.sign(np.diag(triangle))).T @ each for key, each in pool.items()}

    def draw(self):
        """Yield each correlation, with the modes of the channels' means and differences."""
        cmb, size = self._pool([self._sky(self.cmb)]), len(CHANNELS)
        laws = np.transpose(
            [FOREGROUND_BB[k] ** 0.5 * law.mixing() for k, law in self.laws.items()]
        )
        galaxy, noise = self._rotated(self.foregrounds, 2), self._rotated(self.noise, SPLITS * size)
        for correlation in CORRELATIONS:
            root = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(*2 * [range(size)])))
            root *= GROUND.instrument.polarisation_depth[:, None]
            modes = {key: root @ each.reshape(SPLITS, size, -1) for key, each in noise.items()}
            for key, each in modes.items():
                each[0] += cmb[key] + laws @ galaxy[key]
            found = [
                replace(
                    self.like,
                    source=replace(self.like.source, channel=channel),
                    for_spectra={
                        k: replace(m, values=modes[k][row, d])
                        for k, m in self.like.for_spectra.items()
                    },
                )
                for row in range(SPLITS)
                for d, channel in enumerate(CHANNELS)
            ]
            yield correlation, (found[:size], found[size:])


def assess(survey: Survey, observed, starts: dict, found: dict, with_nulls: bool) -> None:
    """Fit one sky, and add its estimates and p-values to `found`."""
    cmb = mdmc.Component("cmb", law=mdmc.emission_law("cmb", CHANNELS), allow_negative=True)
    galaxy = [
        mdmc.Component(name, law=law, allow_negative=True) for name, law in survey.laws.items()
    ]
    model = mdmc.Model([cmb, *galaxy], "splits")
    spectra = survey.observatory.measure(observed, survey.bands)
    fits = {field: fit_quietly(spectra[field], model, start=starts.get(field)) for field in "TEB"}
    starts.update(fits | starts)
    joint = fit_joint_quietly(spectra["TE"], fits, dict.fromkeys("TE", model))
    found["converged"].append(all(each.converged for each in (*fits.values(), joint.fit)))
    for name, field, fit in [("BB", "B", fits["B"]), ("EE", "E", fits["E"]), ("TE", "TE", joint)]:
        truth = fit.spectra.average(tabulated(survey.cmb[field]))
        found[name].append([fit.spectrum["cmb"] - truth, fit.spectrum_error["cmb"]])
    truths = [spectra[field].average(tabulated(survey.cmb[field])) for field in ("T", "TE", "E")]
    misses = (joint.bandpowers("cmb") - truths).ravel()
    found["chi2"].append(misses @ np.linalg.solve(joint.covariance("cmb"), misses) / len(misses))
    for field, fit in (fits | {"TE": joint.fit}).items():
        found[f"fit of {field}"].append(fit.p_value)
    if with_nulls:
        coverage = survey.observatory.coverage
        run = Measured(observed[0], spectra, coverage, survey.bands, 1, survey.footprints)
        for test in [*split_tests(run, observed[1]), *parity_tests(run, fits, ["cmb"])]:
            found[f"{test.kind} {test.field}"].append(test.p_value)


def report(found: dict) -> None:
    for name, rows in found.items():
        if name in ("BB", "EE", "TE"):
            miss, error = np.swapaxes(rows, 0, 1)
            bias, pulls = miss.mean(axis=0) / miss.std(axis=0, ddof=1), miss / error
            print(f"  {name}: bias / scatter {bias.round(2)}", end="; ")
            print(f"spread of pulls {pulls.std(axis=0).round(2)}, in all {pulls.std():.3f}")
        elif name == "converged":
            print(f"  {sum(rows)} of {len(rows)} skies converged")
        elif name == "chi2":
            print(f"  TT, TE and EE together: chi-squared / dof {np.mean(rows):.3f}")
        else:
            low, high = np.mean(np.less(rows, 0.05)), np.mean(np.greater(rows, 0.95))
            print(f"  {name}: p < 0.05 in {low:.1%}, p > 0.95 in {high:.1%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=300)
    parser.add_argument("--patch", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    survey, starts = Survey(options.patch, np.random.default_rng(options.seed)), {}
    found = {correlation: defaultdict(list) for correlation in CORRELATIONS}
    for count in range(1, options.skies + 1):
        for correlation, observed in survey.draw():
            assess(survey, observed, starts, found[correlation], with_nulls=correlation > 0)
        if count % 25 == 0 or count == options.skies:
            for correlation, each in found.items():
                print(f"Correlation {correlation}, bands {survey.bands.edges}")
                report(each)


if __name__ == "__main__":
    main()
