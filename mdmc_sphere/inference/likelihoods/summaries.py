"""From chains or profiles to a `Posterior`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import Notice
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.inference.likelihoods.chains import MOST_R_MINUS_1, Chains, check_convergence
from mdmc_sphere.inference.likelihoods.marginal import MarginalPosterior
from mdmc_sphere.inference.likelihoods.posterior import Marginal, Posterior, profile_density
from mdmc_sphere.inference.likelihoods.profiles import Profile

_MOST_LAW_ENTRIES_SHOWN = 6


def of_chains(
    target: MarginalPosterior, fit: Fit, chains: Chains, *, samples: int, **labels: str
) -> Posterior:
    """Sum up chains that were to reach `samples` effective samples."""
    check, notices = check_convergence(chains), []
    if not check.is_enough(samples):
        text = (
            f"The chains did not converge in {check.steps:,} steps: they hold "
            f"{check.effective_samples:,.0f} effective samples of {samples:,}, and R - 1 is "
            f"{check.r_minus_1:.3f} against {MOST_R_MINUS_1}. Raise `max_steps` to go on, or give "
            "a prior to any parameter that the data leave loose."
        )
        notices.append(Notice(text, "not_converged", "wrong"))
    values = chains.settled().values.reshape(-1, len(target.names))
    found = {"chains": chains, "convergence": check, "profiles": {}}
    return _posterior(
        target, fit, {n: (each, None) for n, each in enumerate(values.T)}, notices, found | labels
    )


def of_profiles(
    target: MarginalPosterior, fit: Fit, profiles: Mapping[int, Profile], **labels: str
) -> Posterior:
    """Sum up profiles, each taken as a density."""
    notices, named = [], {target.names[number]: each for number, each in profiles.items()}
    if unsettled := [name for name, each in named.items() if not each.converged]:
        text = (
            f"The profiles of {', '.join(unsettled)} did not converge everywhere. Sample instead."
        )
        notices.append(Notice(text, "not_converged", "wrong"))
    if loose := [name for name, each in named.items() if not each.is_closed]:
        text = (
            f"The likelihood of {', '.join(loose)} does not fall off, so the intervals depend on "
            "where the profile stopped. Give a prior with `min` and `max`, or sample instead."
        )
        notices.append(Notice(text, "profile_open", "wrong"))
    curves = {name: each.curve for name, each in named.items()}
    found = {"chains": None, "convergence": None, "profiles": curves}
    densities = {number: profile_density(each.curve) for number, each in profiles.items()}
    return _posterior(target, fit, densities, notices, found | labels)


def _posterior(
    target: MarginalPosterior,
    fit: Fit,
    distributions: Mapping[int, tuple[Floats, Floats | None]],
    notices: list[Notice],
    fields: dict[str, Any],
) -> Posterior:
    layout, converged = target.layout, not any(each.code == "not_converged" for each in notices)
    fisher = np.sqrt(np.abs(np.diagonal(fit.covariance)))
    marginals = {
        target.names[n]: Marginal.of(*spread, target.best[n], fisher[n])
        for n, spread in distributions.items()
    }
    places, names = target.places[list(distributions)], np.array(list(marginals))
    is_named = (layout.entries.stop <= places) & (places < layout.levels.start)
    shown = names[is_named] if is_named.any() else names[:_MOST_LAW_ENTRIES_SHOWN]
    widths = np.zeros(layout.n_shared)
    widths[places] = [each.std for each in marginals.values()]
    by_entry = np.zeros(layout.free.shape)
    by_entry[layout.free] = widths[layout.entries]
    mixing_error = {}
    for block in layout.blocks:
        name = block.component.name
        own = fit.mixing_error[name]
        mixing_error[name] = _law_error(own, by_entry[:, block.columns].reshape(own.shape))
    if target.improvement > 1:
        text = (
            f"The best fit to all bands at once is better than the result's by "
            f"{target.improvement:.1f} in chi-squared, as can be with `mixing_range`. The "
            "posterior is of all bands at once."
        )
        notices.append(Notice(text, "posterior_moved"))
    return Posterior(
        parameters=marginals,
        shown=tuple(sorted(shown.tolist(), key=lambda name: not name.endswith(".r"))),
        bounds=np.stack([target.lower, target.upper], axis=1)[list(distributions)],
        mixing_error=mixing_error,
        converged=converged,
        warnings=(*notices, *(each for each in fit.warnings if each.severity == "wrong")),
        **fields,
    )


def _law_error(fisher: Floats, width: Floats) -> Floats:
    """The scatter of a free law's entries, from their Fisher errors and posterior widths.

    Chance differences between fitted bandpowers pass for information on the law. They raise the
    Fisher matrix J, and the variance of the gradient with it, but not the curvature H that the
    posterior has. The law then scatters as H^-1 J H^-1.
    """
    is_wider = (fisher > 0) & (width > fisher)
    return np.where(is_wider, width**2 / np.where(is_wider, fisher, 1.0), fisher)
