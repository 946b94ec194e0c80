"""A simulated run against its truth."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from mdmc_sphere.arrays import Floats
from mdmc_sphere.fitting.printing import Listing
from mdmc_sphere.geometry.preview import preview
from mdmc_sphere.geometry.weighting import Weighting
from mdmc_sphere.result import Result
from mdmc_sphere.simulation.scores import Score, expected_map, score, score_map
from mdmc_sphere.simulation.truth import Truth


@dataclass(frozen=True, eq=False)
class Comparison:
    """By component: its score, and previews of its true and its separated map."""

    scores: dict[str, Score]
    images: dict[str, tuple[Floats, Floats]]


def compare(result: Result, truth: Truth) -> Comparison:
    """Score a result in its trusted region. Each true map is made once, and only one is held."""
    scores, images = score(truth, result.fits, {}, beam=result.beam), {}
    region = None if result.trusted is None else Weighting(result.trusted)
    for name in [name for name in scores if name in result.maps]:
        maps = expected_map(truth, result.fits, name, beam=result.beam), result.maps[name]
        scores[name] = replace(scores[name], maps=score_map(maps[1], maps[0], result.trusted))
        true, found = (preview(region.remove_offsets(sky) if region else sky) for sky in maps)
        images[name] = true, found
    return Comparison(scores, images)


def score_listing(result: Result, scores: Mapping[str, Score]) -> Listing:
    """One row for the intensity of each component, and one for its polarisation."""
    rows = []
    for name, each in scores.items():
        unit = next(fit.unit[name] for fit in result.fits.values() if name in fit.unit)
        for stokes, fields in (("T", "T"), ("QU", "EB")):
            pulls = [each.spectra[field].rms_pull for field in fields if field in each.spectra]
            pulls_text = ", ".join(f"{pull:.2f}" for pull in pulls if not math.isnan(pull))
            numbers = ("", "", "", "")
            if (own := each.maps.get(stokes)) is not None:
                correlation = "-" if math.isnan(own.correlation) else f"{own.correlation:.4f}"
                numbers = (f"{own.true_rms:.3g}", f"{own.error_rms:.3g}", unit or "", correlation)
            if own is not None or pulls_text:
                is_other = len(each.matches) == 1 and each.matches != (name,)
                label = f"{name} ({each.matches[0]})" if is_other else name
                rows.append((label, stokes * (list(result.fits) != ["T"]), *numbers, pulls_text))
    head = ("component", "map", "true rms", "error rms", "unit", "correlation", "rms pull")
    return Listing(head, rows, numeric=("true rms", "error rms", "correlation", "rms pull"))
