"""From a result to its posterior and that one's folder: what `mdmc sample` does."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from numbers import Integral
from pathlib import Path

from mdmc_sphere.errors import InputError, issue_warnings, warn
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.inference.likelihoods.chains import Chains, check_convergence, extend
from mdmc_sphere.inference.likelihoods.marginal import MarginalPosterior
from mdmc_sphere.inference.likelihoods.posterior import Posterior
from mdmc_sphere.inference.likelihoods.profiles import profile as profile_of
from mdmc_sphere.inference.likelihoods.summaries import of_chains, of_profiles
from mdmc_sphere.inference.settling import settled
from mdmc_sphere.io.opening import PathLike
from mdmc_sphere.io.outputs import posterior as files
from mdmc_sphere.io.outputs.folders import Output, claimed
from mdmc_sphere.io.outputs.results import has_report, load_result
from mdmc_sphere.model.spec import Model
from mdmc_sphere.pipeline.progress import Progress, Stages
from mdmc_sphere.pipeline.reporting import update_report
from mdmc_sphere.result import Result
from mdmc_sphere.threads import thread_budget

_MOST_STEPS = 1_000_000


def sample(
    result: Result | Fit | PathLike,
    out: PathLike | None = None,
    *,
    model: Model | None = None,
    field: str | None = None,
    samples: int = 2000,
    max_steps: int = 20_000,
    profile: bool = False,
    seed: int = 0,
    report: bool = True,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Posterior:
    """Find the posterior of the parameters that all bands share, with the bandpowers marginalised.

    Parameters
    ----------
    result
        A run or its folder; or a `Fit`, with its `model`.
    out
        The folder for posterior.json, GetDist chains and corner.png. Sampling that was stopped
        there, or had fewer `samples`, goes on. Without it, the posterior is only returned.
    field
        The default is "B" if the run has it, and otherwise its first.
    samples
        The effective samples to reach in every parameter.
    max_steps
        The steps of each walker after which to stop, converged or not.
    profile
        Give profile likelihoods in place of chains, which is quick and needs no emcee.
    report
        With `out` and a run's folder, draw the posterior in that run's report too.
    overwrite
        Replace an earlier posterior in `out`, rather than going on with it.
    progress
        Called with a stage's name, the steps done and the steps in all.

    Warns
    -----
    ConvergenceWarning, DataWarning
        Each entry of `Posterior.warnings`.
    """
    for key, value, least in (
        ("samples", samples, 1),
        ("max_steps", max_steps, 1),
        ("seed", seed, 0),
    ):
        if not isinstance(value, Integral) or value < least or (least and value > _MOST_STEPS):
            most = f" to {_MOST_STEPS:,}" * least
            raise InputError(f"`{key}` is {value!r}. Give a whole number from {least}{most}.")
    home = None
    if not isinstance(result, Result | Fit):
        home = Path(result) if Path(result).is_dir() else Path(result).parent
        result = load_result(result, maps=False)
    field, fit, model = _chosen(result, model, field)
    labels, stages = {"field": field, "source": files.fit_digest(fit, model)}, Stages(progress)
    source = f"{labels['source']} {'profile' if profile else seed}"
    inputs = [home] if home else []
    folder = out and claimed(Path(out), "sample", source=source, overwrite=overwrite, inputs=inputs)
    with folder or nullcontext() as output, thread_budget(1):
        if output is not None:
            own = () if profile else (files.CHAINS_FILE, *files.GETDIST_FILES)
            output.check([files.POSTERIOR_SUMMARY, files.POSTERIOR_FILE, files.CORNER_FILE, *own])
        target = MarginalPosterior(fit, settled(model, fit))
        if profile:
            numbers = stages.each("profiles", target.separable, len(target.separable))
            posterior = of_profiles(
                target, fit, {n: profile_of(target, n) for n in numbers}, **labels
            )
        else:
            chains = _chains(
                target, output, samples, max_steps, seed, progress or (lambda *_: None)
            )
            posterior = of_chains(target, fit, chains, samples=samples, **labels)
        if output is not None:
            with stages.step("files"):
                _write(output, posterior)
    if out and home and report and has_report(home):
        with stages.step("report"):
            _add_to_report(home, posterior)
    issue_warnings(posterior.warnings)
    return posterior


def default_folder(result: Path, field: str | None, *, profile: bool) -> Path:
    """RESULT/posterior or RESULT/profile, and the field's name after it if it is not the usual."""
    name = "profile" if profile else "posterior"
    if field is not None and field != _usual_field(load_result(result, maps=False)):
        name += f"-{field}"
    return (result if result.is_dir() else result.parent) / name


def _usual_field(result: Result) -> str:
    return "B" if "B" in result.fits else next(iter(result.fits))


def _chosen(source: Result | Fit, model: Model | None, field: str | None) -> tuple[str, Fit, Model]:
    if isinstance(source, Fit) != isinstance(model, Model):
        raise InputError(
            "`model` is the Model that a Fit was made with. Give both, or a run alone."
        )
    if isinstance(source, Fit):
        assert model is not None
        return field or "", source, model
    field = field or _usual_field(source)
    if field not in source.fits:
        raise InputError(f"The result has no field {field!r}. It has {', '.join(source.fits)}.")
    return field, source.fits[field], source.models[field]


def _chains(
    target: MarginalPosterior,
    output: Output | None,
    samples: int,
    max_steps: int,
    seed: int,
    progress: Callable[[str, int, int], object],
) -> Chains:
    """Extend the stored chains, or new ones, until they converge. Each round is stored."""
    chains = None
    if output is not None and files.CHAINS_FILE in output.intact():
        chains = files.read_chains(output.folder)
    while True:
        check = None if chains is None else check_convergence(chains)
        if chains and check and (check.is_enough(samples) or check.steps >= max_steps):
            progress("samples", min(int(check.effective_samples), samples), samples)
            return chains
        progress("samples", min(int(check.effective_samples), samples - 1) if check else 0, samples)
        chains = extend(target, chains, seed=seed)
        if output is not None:
            with output.staged() as staging:
                files.write_chains(staging, chains)


def _write(output: Output, posterior: Posterior) -> None:
    from mdmc_sphere.report.panels import tile
    from mdmc_sphere.report.posterior import posterior_panels

    with output.staged(marker=files.POSTERIOR_SUMMARY) as staging:
        files.write_posterior(staging, posterior)
        tile(posterior_panels(posterior)).savefig(staging / files.CORNER_FILE, dpi=130)


def _add_to_report(folder: Path, posterior: Posterior) -> None:
    try:
        update_report(folder, posteriors=[posterior])
    except (InputError, OSError) as error:
        warn("report_incomplete", f"The posterior is whole, but not in the run's report. {error}")
