"""The commands, put together."""

from __future__ import annotations

import atexit
import gc
from typing import Annotated

import typer

from mdmc_sphere._version import __version__
from mdmc_sphere.cli import likelihoods, single, survey

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 done, 2 bad input, 3 written but not converged, 1 anything else.",
)
for command in (
    *(single.demo, single.init, single.run, single.simulate, single.report),
    *(likelihoods.sample, likelihoods.export),
    *(survey.apply, survey.cross_spectra, survey.batch, survey.montecarlo),
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"mdmc_sphere {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Separate the microwave sky by multi-detector multi-component spectral matching (SMICA)."""


def main() -> None:
    """Run the `mdmc` command."""
    # Imports make many objects that live to the end, and each collection would visit them.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="mdmc")
