"""The head of the report: what came of the run, and what went into it, in plain words."""

from __future__ import annotations

from dataclasses import dataclass

from mdmc_sphere.fitting.fit import Fit, quality
from mdmc_sphere.fitting.printing import Listing, counted, p_value_text, with_error
from mdmc_sphere.result import Result

# From the worst outcome to the best: the tone, the headline and what it means.
_OUTCOMES = {
    "not converged": (
        "bad",
        "The fit did not converge",
        "The solver stopped short of an optimum, so the values and errors below may be wrong.",
    ),
    "poor": (
        "doubt",
        "Converged, but the model fits poorly",
        "The data hold more than the model describes, so its error bars may be too small. The "
        "maps can still be good. The goodness of fit shows in which bands and channels it fails.",
    ),
    "marginal": (
        "doubt",
        "Converged, and the fit is marginal",
        "A true model would fit this badly less than once in a hundred skies. See whether one "
        "band or pair of channels stands out; if so, try more components, gains or a wider mask.",
    ),
    "too good": (
        "doubt",
        "Converged, but the fit is too good",
        "A true model would fit this well less than once in a hundred skies, so the errors may be "
        "too large and a wrong model could pass. If the depth is uneven, give the channels' hits.",
    ),
    "untestable": (
        "doubt",
        "Converged, but the fit cannot be tested",
        "The model has as many parameters as the data have numbers, so it would match any sky. "
        "Add channels, or simplify the model.",
    ),
    "good": (
        "good",
        "Converged, and the model fits the data",
        "The mismatch between the measured and the modelled spectra is no more than chance leaves.",
    ),
}


@dataclass(frozen=True)
class Verdict:
    """The worst outcome among the fields. `tone` is "good", "doubt" or "bad"."""

    tone: str
    headline: str
    meaning: str


def judge(result: Result) -> Verdict:
    """Sum up a run."""
    outcomes = {field: quality(fit) for field, fit in result.all_fits.items()}
    worst = next(outcome for outcome in _OUTCOMES if outcome in outcomes.values())
    tone, headline, meaning = _OUTCOMES[worst]
    fields = [field for field, outcome in outcomes.items() if outcome == worst]
    if len(fields) < len(outcomes):
        headline += f" in {' and '.join(fields)}"
    if worst == "good" and result.warnings:
        tone, headline = "doubt", f"{headline}, with {counted(len(result.warnings), 'warning')}"
    return Verdict(tone, headline, meaning)


def candidate_listing(fit: Fit) -> Listing:
    """The dimensions that `dim = "auto"` tried."""
    choice = fit.dimension_choice
    rows = [
        (
            str(each.dim),
            f"{each.cost:.1f}",
            f"{each.mismatch:.1f}",
            str(each.dof),
            p_value_text(each.p_value),
            ", ".join(
                ["chosen"] * (each.dim == choice.dim) + ["not converged"] * (not each.converged)
            ),
        )
        for each in choice.candidates
    ]
    head = ("dim", "cost", "mismatch", "dof", "p-value", "")
    return Listing(head, rows, numeric=head[:5])


def channel_listing(result: Result) -> Listing:
    """The inputs, and the gains of each field that fitted them."""
    calibrated = {field: fit for field, fit in result.fits.items() if fit.gain_error.any()}
    rows = []
    for channel in result.channels:
        source = result.provenance.get("inputs", {}).get(channel.name, {})
        width = channel.beam.fwhm_arcmin
        rows.append(
            (
                channel.name,
                f"{channel.nominal_ghz:.5g}" if channel.nominal_ghz else "",
                f"{width:.4g}" if width else "",
                channel.unit or "",
                *(_gain(fit, channel.name) for fit in calibrated.values()),
                source.get("file", ""),
                source.get("digest", ""),
            )
        )
    gains = [f"gain in {field}" for field in calibrated]
    head = ("channel", "GHz", "FWHM, arcmin", "unit", *gains, "file", "digest")
    return Listing(head, rows, numeric=(*head[1:3], *gains))


def _gain(fit: Fit, channel: str) -> str:
    if channel not in fit.spectra.channels:
        return ""
    row = fit.spectra.channels.index(channel)
    return with_error(fit.gains[row], fit.gain_error[row])
