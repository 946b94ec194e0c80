"""Monte Carlo studies of a finished run, in whole maps with its own mask, depth and beams."""

from __future__ import annotations

import tomllib
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mdmc_sphere.config.loading import load_config
from mdmc_sphere.errors import InputError, raise_together
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.depth import variance_on
from mdmc_sphere.geometry.masks import kept_on, soft_part
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.model.noise.base import autos
from mdmc_sphere.pipeline.footprint import Coverage
from mdmc_sphere.pipeline.inputs.files import Inputs, open_inputs, read_configured_mask
from mdmc_sphere.pipeline.inputs.sources import Source
from mdmc_sphere.pipeline.simulated.observatory import Observatory
from mdmc_sphere.result import Result
from mdmc_sphere.simulation.sky.fields import Canvas
from mdmc_sphere.simulation.studies.estimates import BandTruth
from mdmc_sphere.simulation.studies.experiments import Trial, truth_of_fit
from mdmc_sphere.simulation.studies.fitted_sky import (
    DrawnChannel,
    FittedFields,
    FittedSky,
    band_averages,
    fitted_fields,
)
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.defaults import analysis_lmax

_SAME_WEIGHTS = 0.01


@dataclass(frozen=True, eq=False)
class MapExperiment:
    """Gaussian maps of a run's fitted sky and noise, measured as its own maps were."""

    sky: FittedSky
    observatory: Observatory
    bands: Bands
    truths: dict[str, Trial]
    measured_noise: tuple[str, ...]

    def run(self, rng: np.random.Generator, nthreads: int | None = None) -> dict[str, Trial]:
        channels, splits = (
            [e.channel for e in self.sky.channels],
            self.sky.draw(int(rng.integers(2**63))),
        )
        observed = self.observatory.observe(channels, splits, self.bands, nthreads)
        trials = {}
        for field, spectra in self.observatory.measure(observed, self.bands).items():
            noise = autos(spectra.differences[0].matrices) if field in self.measured_noise else None
            trials[field] = replace(self.truths[field], spectra=spectra, measured_noise=noise)
        return trials


def map_experiment(result: Result) -> MapExperiment:
    """Prepare the draws. The run's mask and hits are read again from its input files."""
    if result.geometry is None:
        raise InputError("This run started from spectra, so it has no maps to imitate.")
    inputs, observatory = _observatory(result)
    coverage, counts = observatory.coverage, Counter(s.channel.name for s in inputs.differences)
    lmax = analysis_lmax(result.bands, coverage.geometry, coverage.weights)
    fits = dict(result.fits)
    if result.joint is not None:
        fits = {"TE": result.joint.fit, "B": fits["B"]}
    parts = {field: fitted_fields(fit, field, lmax) for field, fit in fits.items()}
    channels = [
        _drawn(source, 1 + counts[source.channel.name], coverage) for source in inputs.sources
    ]
    sky = FittedSky(Canvas(coverage.geometry, lmax), parts, channels, result.pixel_window)
    measured = tuple(field for field, model in result.models.items() if model.noise_is_measured)
    return MapExperiment(sky, observatory, result.bands, _truths(result, parts), measured)


def _observatory(result: Result) -> tuple[Inputs, Observatory]:
    if result.geometry is None or "folder" not in result.provenance:
        raise InputError(
            "Maps can be drawn only for a run from maps, made by this release or a later one. "
            "Run it again, or leave out `maps`."
        )
    folder, problems = Path(result.provenance["folder"]), list[str]()
    try:
        config = load_config(tomllib.loads(result.config), folder=folder).config
    except InputError as error:
        raise InputError(
            f"Drawing maps needs the run's input files, where they were. {error}"
        ) from error
    inputs = open_inputs(config, problems)
    raise_together(problems, source="The run's configuration")
    assert inputs is not None
    mask, seen = read_configured_mask(config), []
    if result.weights is not None:  # it lacks the pixels that the maps did
        soft, kept = soft_part(mask), result.weights.values > 0
        seen = [
            Map(
                1.0 * (kept if soft is None else kept | ~kept_on(soft, result.geometry)),
                result.geometry,
            )
        ]
    observatory = Observatory(
        geometries=[source.geometry for source in inputs.sources],
        hits={source.channel.name: source.depth and source.depth() for source in inputs.sources},
        mask=mask,
        seen=[each for each in seen if not each.values.all()],
        apodize_deg=config.mask.apodize_deg if config.mask else None,
        purify=result.purify,
        output=result.geometry,
        pixel_window=result.pixel_window,
        joint=result.joint is not None,
    )
    then, now = (
        np.ones(1) if w is None else w.values
        for w in (result.weights, observatory.coverage.weights)
    )
    if np.mean(np.abs(now - then)) > _SAME_WEIGHTS * np.mean(then):
        raise InputError(
            "The run's mask or hits have changed since it was made. Restore them, or run it again."
        )
    return inputs, observatory


def _drawn(source: Source, splits: int, coverage: Coverage) -> DrawnChannel:
    read, levels = coverage.depths.variances.get(source.channel.name), dict.fromkeys("TEB", 1.0)
    if read is None:
        return DrawnChannel(source.channel, source.geometry, splits, 1.0, levels)
    variance, mean = read(), pixels_of(coverage.geometry).mean
    common = variance_on(variance, coverage.geometry)
    for field in source.fields:
        square = 1.0 if (weights := coverage.weights_of(field)) is None else weights.values**2
        levels[field] = mean(square * common) / mean(square * np.ones_like(common))
    own = variance_on(variance, source.geometry)
    rms = np.sqrt(np.where(own > 0, own, np.nan))
    return DrawnChannel(source.channel, source.geometry, splits, rms, levels)


def _truths(result: Result, parts: dict[str, FittedFields]) -> dict[str, Trial]:
    """By field, the truth of what is drawn: no spectrum there is negative, as a fit's may be."""
    trials = {}
    for field, fit in result.fits.items():
        truth, part = truth_of_fit(fit), parts.get(field) or parts["TE"]
        columns = [k for k, name in enumerate(part.owners) if field in parts or name[0] == field]
        powers = band_averages(fit.spectra, part.powers[:, columns][:, :, columns])
        if field not in parts and result.joint is not None:
            rows, joint = [own == field for own, _ in part.rows], result.joint.fit
            mixing = {name: joint.mixing[f"{field}:{name}"][rows] for name in fit.mixing}
            indices = {
                name: joint.indices[f"{field}:{name}"]
                for name in fit.indices
                if f"{field}:{name}" in joint.indices
            }
            truth = replace(truth, mixing=mixing, indices=indices)
        noise = np.nan * truth.noise  # it is smoothed between bands, and follows the weights
        truth = replace(
            truth,
            spectra=powers,
            noise=noise,
            white_level=np.nan * truth.white_level,
            parameters=_kept_parameters(truth, powers),
        )
        trials[field] = Trial(fit.spectra, truth)
    if result.joint is not None:
        part, spectra = parts["TE"], result.joint.spectra
        cross = {
            name: band_averages(spectra, part.powers[:, part.owners.index(t), part.owners.index(e)])
            for name, (t, e) in result.joint.pairs.items()
        }
        trials["TE"] = Trial(spectra, trials["E"].truth, cross_spectra=cross)
    return trials


def _kept_parameters(truth: BandTruth, powers: np.ndarray) -> dict[str, float]:
    """The fitted parameters of the components whose spectra are drawn as they were fitted."""
    kept = []
    for name in truth.mixing:
        drawn, fitted = (autos(each)[:, truth.columns((name,))] for each in (powers, truth.spectra))
        if np.allclose(drawn, fitted, rtol=1e-4, atol=0):
            kept.append(f"{name}.")
    return {key: value for key, value in truth.parameters.items() if key.startswith(tuple(kept))}
