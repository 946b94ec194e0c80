"""The commands that take a result on to cosmology."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, TypeAlias

import typer

from mdmc_sphere.cli import terminal
from mdmc_sphere.cli.options import NoReport, Overwrite, Seed, Traceback

_Result: TypeAlias = Annotated[Path, typer.Argument(help="The folder of a run.")]


def sample(
    result: _Result,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Default: RESULT/posterior, or RESULT/profile."),
    ] = None,
    field: Annotated[
        str | None, typer.Option(metavar="T|E|B", help="Default: B if the run has it.")
    ] = None,
    samples: Annotated[
        int, typer.Option(min=1, metavar="N", help="Effective samples to reach.")
    ] = 2000,
    max_steps: Annotated[
        int, typer.Option(min=1, metavar="N", help="Steps after which to stop, converged or not.")
    ] = 20_000,
    profile: Annotated[
        bool, typer.Option("--profile", help="Quick profile likelihoods, in place of chains.")
    ] = False,
    seed: Seed = 0,
    no_report: NoReport = False,
    overwrite: Overwrite = False,
    traceback: Traceback = False,
) -> None:
    """Sample the posterior of r, indices and free laws; resumes if stopped."""
    with terminal.plain_errors(traceback):
        from mdmc_sphere.errors import recorded_warnings
        from mdmc_sphere.pipeline.likelihoods.sampling import default_folder, sample

        out = out or default_folder(result, field, profile=profile)
        with terminal.progress() as progress, recorded_warnings() as notices:
            posterior = sample(
                result,
                out,
                field=field,
                samples=samples,
                max_steps=max_steps,
                profile=profile,
                seed=seed,
                report=not no_report,
                overwrite=overwrite,
                progress=progress,
            )
        typer.echo(f"{posterior}\n\nWritten to {out}")
        for text in notices:
            terminal.warn(text)
        if not posterior.converged:
            raise typer.Exit(terminal.NOT_CONVERGED)


def export(
    result: _Result,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The SACC file to write.")],
    component: Annotated[
        str | None, typer.Option(metavar="NAME", help="Its spectra, in place of the channels'.")
    ] = None,
    convention: Annotated[
        str, typer.Option(metavar="bbpower|mflike", help="C_l; or D_l and NAME_s0, NAME_s2.")
    ] = "bbpower",
    overwrite: Overwrite = False,
    traceback: Traceback = False,
) -> None:
    """Write spectra, windows and covariance as a SACC file."""
    with terminal.plain_errors(traceback):
        from mdmc_sphere.pipeline.likelihoods.export import export

        export(result, out, component=component, convention=convention, overwrite=overwrite)
        typer.echo(f"Wrote {out}")
