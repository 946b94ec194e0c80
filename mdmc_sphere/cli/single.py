"""The commands that deal with one sky."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mdmc_sphere.cli import terminal
from mdmc_sphere.cli.options import NoReport, Overwrite, Seed, Threads, Traceback

if TYPE_CHECKING:
    from mdmc_sphere.result import Result


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("mdmc-demo"),
    seed: Seed = 0,
    overwrite: Overwrite = False,
    traceback: Traceback = False,
) -> None:
    """Simulate a Planck-like sky, separate it and score it."""
    with terminal.plain_errors(traceback):
        from mdmc_sphere.pipeline.reporting import describe_scores
        from mdmc_sphere.pipeline.simulated.demo import run_demo

        with terminal.progress() as progress:
            result = run_demo(out, seed=seed, overwrite=overwrite, progress=progress)
        _conclude(result, out, f"{result}\n\n{describe_scores(result)}")


def init(
    maps: Annotated[list[Path], typer.Argument(metavar="MAP...", help="One for each channel.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write.")] = Path("mdmc.toml"),
    overwrite: Overwrite = False,
    traceback: Traceback = False,
) -> None:
    """Write a commented configuration from the maps' headers."""
    with terminal.plain_errors(traceback):
        from mdmc_sphere.config.drafting import write_draft

        n_open = write_draft(maps, out, overwrite=overwrite)
        step = f"Settle its {n_open} lines marked TO DO" if n_open else "Check it"
        typer.echo(f"Wrote {out}. {step}, then: mdmc run {shlex.quote(str(out))}")


def run(
    config: Annotated[Path, typer.Argument(help="A TOML file; `mdmc init` writes one.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Default: NAME-result, beside the file NAME.toml."),
    ] = None,
    no_report: NoReport = False,
    overwrite: Overwrite = False,
    threads: Threads = None,
    traceback: Traceback = False,
) -> None:
    """Fit maps, and write spectra, components and a report."""
    with terminal.plain_errors(traceback):
        from mdmc_sphere.config.loading import load_config
        from mdmc_sphere.pipeline.run import run_quietly

        loaded = load_config(config)
        out = out or config.with_name(f"{config.stem}-result")
        with terminal.progress() as progress:
            result = run_quietly(
                loaded,
                out,
                report=not no_report,
                overwrite=overwrite,
                nthreads=threads,
                progress=progress,
            )
        _conclude(result, out, str(result))


def simulate(
    preset: Annotated[
        str, typer.Argument(help="planck, ground, litebird or paper (a flat patch).")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")],
    nside: Annotated[
        int | None, typer.Option(metavar="N", help="Default: 128; litebird 64.")
    ] = None,
    car_arcmin: Annotated[
        float | None, typer.Option(metavar="X", help="Observe on equatorial CAR pixels this wide.")
    ] = None,
    declination: Annotated[
        tuple[float, float], typer.Option(metavar="FROM TO", help="The CAR strip, in degrees.")
    ] = (-90, 90),
    fields: Annotated[
        str | None,
        typer.Option(metavar="T|EB|TEB", help="I; Q and U; or all. Default: the preset's."),
    ] = None,
    seed: Seed = 0,
    r: Annotated[float, typer.Option("--r", metavar="X", help="The tensor-to-scalar ratio.")] = 0,
    splits: Annotated[int | None, typer.Option(metavar="N", help="Maps of each channel.")] = None,
    noise_correlation: Annotated[
        float, typer.Option(metavar="X", help="Between neighbouring channels.")
    ] = 0,
    knee: Annotated[
        float | None, typer.Option(metavar="L", help="Multipole of the 1/f knee.")
    ] = None,
    gain_rms: Annotated[float, typer.Option(metavar="X", help="Scatter of the gains.")] = 0,
    setup: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Your own channels or templates, in TOML.")
    ] = None,
    overwrite: Overwrite = False,
    traceback: Traceback = False,
) -> None:
    """Write simulated maps, their truth and a ready configuration."""
    with terminal.plain_errors(traceback):
        from mdmc_sphere.errors import InputError
        from mdmc_sphere.geometry.car.car import Car
        from mdmc_sphere.pipeline.simulated.files import CONFIG_NAME, staged_simulation, write_files
        from mdmc_sphere.pipeline.simulated.setup import read_setup, setup_files
        from mdmc_sphere.simulation.simulate import simulate

        given = {"nside": nside, "fields": fields, "knee": knee, "splits": splits, "r": r}
        given |= {"noise_correlation": noise_correlation, "gain_rms": gain_rms}
        options: dict[str, Any] = {key: each for key, each in given.items() if each is not None}
        options |= read_setup(setup, knee=knee) if setup else {}
        if car_arcmin is not None:
            options["geometry"] = Car.covering(car_arcmin, lat_deg=declination)
        elif declination != (-90, 90):
            raise InputError("--declination is for CAR pixels. Add --car-arcmin.")
        inputs = setup_files(setup) if setup else []
        staging = staged_simulation(out, overwrite=overwrite, inputs=inputs)
        with staging as folder, terminal.progress() as progress:
            progress("sky", 0, 1)
            simulation = simulate(preset, rng=seed, **options)
            progress("sky", 1, 1)
            write_files(folder, simulation, progress)
        typer.echo(f"Wrote {out}. Separate it with: mdmc run {shlex.quote(str(out / CONFIG_NAME))}")


def report(
    result: Annotated[Path, typer.Argument(help="The folder of a run.")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a report.html that mdmc did not write.")
    ] = False,
    traceback: Traceback = False,
) -> None:
    """Draw report.html again from a saved result."""
    with terminal.plain_errors(traceback):
        from mdmc_sphere.pipeline.reporting import update_report

        typer.echo(f"Wrote {update_report(result, overwrite=overwrite)}")


def _conclude(result: Result, out: Path, account: str) -> None:
    from mdmc_sphere.io.outputs.results import REPORT_FILE

    page = out / REPORT_FILE
    typer.echo(f"{account}\n\nWritten to {out}" + (f"; open {page}" if page.exists() else ""))
    for text in result.warnings:
        terminal.warn(text)
    if not result.converged:
        raise typer.Exit(terminal.NOT_CONVERGED)
