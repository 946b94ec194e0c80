"""The commands that deal with many skies."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from mdmc_sphere.cli import outcomes, terminal
from mdmc_sphere.cli.options import Overwrite, Seed, Threads, Traceback
from mdmc_sphere.errors import InputError


def _option(metavar: str, help: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, **settings)


Out: TypeAlias = Annotated[Path, _option("DIR", "Where to write.")]
Format: TypeAlias = Annotated[str, _option("ecsv|fits", "Of the table.")]
Workers: TypeAlias = Annotated[
    int | None, _option("N", "Local processes; 0 uses this one. Default: one a core.", min=0)
]
JobThreads: TypeAlias = Annotated[
    int | None, _option("N", "For each job. Default: cores / workers; 1 with Dask or MPI.", min=1)
]
Scheduler: TypeAlias = Annotated[
    str | None, _option("ADDRESS", "Run on a Dask cluster: its address or scheduler file.")
]
Mpi: TypeAlias = Annotated[bool, typer.Option("--mpi", help="Run on the ranks of mpiexec.")]
Again: TypeAlias = Annotated[bool, typer.Option("--overwrite", help="Redo what is finished.")]


def apply(
    result: Annotated[Path, typer.Argument(help="The folder of a run.")],
    out: Out,
    maps: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="MAP...",
            help="One for each channel, in their order, or one path with {channel} in it. "
            "With {set} in the paths, every set that matches is a job.",
        ),
    ] = None,
    listing: Annotated[
        Path | None, _option("FILE", "Many sets: a line of maps for each.", "--list")
    ] = None,
    component: Annotated[
        list[str] | None, _option("NAME", "Make only this one; may be repeated.")
    ] = None,
    as_fitted: Annotated[
        bool, typer.Option("--as-fitted", help="Read the files just as the fitted ones were.")
    ] = False,
    unit: Annotated[str | None, _option("TEXT", "Of every map, whatever its header.")] = None,
    frame: Annotated[str | None, _option("G|C|E", "Likewise.")] = None,
    ordering: Annotated[str | None, _option("RING|NESTED", "Likewise.")] = None,
    polcconv: Annotated[str | None, _option("COSMO|IAU", "Likewise.")] = None,
    pixel_arcmin: Annotated[float | None, _option("X", "Likewise.")] = None,
    hdu: Annotated[str | None, _option("NAME|N", "That holds each map.")] = None,
    column: Annotated[str | None, _option("NAME|N,...", "That holds each map.")] = None,
    format: Format = "ecsv",
    overwrite: Again = False,
    workers: Workers = None,
    threads: JobThreads = None,
    scheduler: Scheduler = None,
    mpi: Mpi = False,
    traceback: Traceback = False,
) -> None:
    """Apply a run's filter to other maps."""
    with terminal.plain_errors(traceback), _resources(workers, scheduler, mpi) as resources:
        from mdmc_sphere.survey import apply as applying
        from mdmc_sphere.survey.map_sets import SET

        if bool(maps) == (listing is not None):
            raise InputError("Give either a map for each channel, or --list FILE.")
        options: dict[str, Any] = {"unit": unit, "frame": frame, "ordering": ordering}
        options |= {"polcconv": polcconv, "pixel_arcmin": pixel_arcmin, "hdu": _choice(hdu)}
        options["column"] = column and [_choice(each) for each in column.split(",")]
        options |= {"components": component, "as_fitted": as_fitted}
        options |= {"overwrite": overwrite, "nthreads": threads}
        if maps and not any(SET in each for each in maps):
            if scheduler or mpi:
                raise InputError(f"--scheduler and --mpi are for many sets: use {SET} or --list.")
            applied = applying.apply(result, maps, out, **options)
            typer.echo(f"Wrote the maps of {', '.join(applied.maps)} to {out}")
            return
        with terminal.progress() as progress:
            options |= resources | {"format": format, "progress": progress}
            table = applying.apply_many(result, listing or maps or [], out, **options)
        outcomes.conclude_jobs(table, out / f"jobs.{format}")


def cross_spectra(
    first: Annotated[Path, typer.Argument(help="A folder from `mdmc apply` or `mdmc run`.")],
    second: Annotated[Path, typer.Argument(help="Another, with independent noise.")],
    out: Annotated[Path, _option("FILE", "The table: NAME.ecsv or NAME.fits.")],
    edges: Annotated[str | None, _option("L,L,...", "Of the bands. Default: the fit's.")] = None,
    mask: Annotated[Path | None, _option("FILE", "A further mask; 1 keeps.")] = None,
    apodize_deg: Annotated[float | None, _option("X", "The width of the taper.")] = None,
    overwrite: Overwrite = False,
    threads: Threads = None,
    traceback: Traceback = False,
) -> None:
    """Cross two splits, for spectra with no noise bias."""
    with terminal.plain_errors(traceback):
        from mdmc_sphere.io.outputs.folders import check_file
        from mdmc_sphere.io.tables.writing import check_format, write_table
        from mdmc_sphere.survey.cross_spectra import cross_spectra

        check_format(out.suffix.lower().removeprefix("."))
        inputs = [first, second, *([mask] if mask else [])]
        check_file(out, overwrite=overwrite, inputs=inputs)
        if edges and not all(each.strip().isdecimal() for each in edges.split(",")):
            raise InputError(f"--edges {edges} is not understood. Write it as 2,30,60,100.")
        table = cross_spectra(
            first,
            second,
            edges=[*map(int, edges.split(","))] if edges else None,
            mask=mask,
            apodize_deg=apodize_deg,
            nthreads=threads,
        )
        check_file(out, overwrite=overwrite)  # it may have appeared meanwhile
        write_table(out, table)
        outcomes.conclude_spectra(table, out)


def batch(
    configs: Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="TOML files.")],
    out: Out,
    vary: Annotated[
        list[str] | None,
        _option("NAME=A,B|0..99", "Values for {NAME} in the configuration; may be repeated."),
    ] = None,
    values: Annotated[
        Path | None, _option("FILE", "A table of such values, with a row for each job.")
    ] = None,
    report: Annotated[bool, typer.Option("--report", help="Write each job's report.")] = False,
    format: Format = "ecsv",
    overwrite: Again = False,
    workers: Workers = None,
    threads: JobThreads = None,
    scheduler: Scheduler = None,
    mpi: Mpi = False,
    traceback: Traceback = False,
) -> None:
    """Run many configurations into one table."""
    with terminal.plain_errors(traceback), _resources(workers, scheduler, mpi) as resources:
        from mdmc_sphere.config.templates import Varied
        from mdmc_sphere.survey.batch import batch

        with terminal.progress() as progress:
            table = batch(
                configs,
                out,
                values=Varied(values, vary or []) if values or vary else None,
                report=report,
                format=format,
                overwrite=overwrite,
                nthreads=threads,
                progress=progress,
                **resources,
            )
        outcomes.conclude_jobs(table, out / f"jobs.{format}")


def montecarlo(
    source: Annotated[str, typer.Argument(help="A preset, or the folder of a run.")],
    out: Out,
    draws: Annotated[int, _option("N", "How many.", min=2)] = 100,
    seed: Seed = 0,
    blind: Annotated[
        int | None, _option("N", "Fit N free components, not the source's model.", min=1)
    ] = None,
    maps: Annotated[
        bool, typer.Option("--maps", help="For a run: draw whole maps, with its mask and depth.")
    ] = False,
    nside: Annotated[int | None, _option("N", "For a preset, as in `mdmc simulate`.")] = None,
    fields: Annotated[str | None, _option("T|EB|TEB", "Likewise.")] = None,
    r: Annotated[float | None, _option("X", "Likewise.", "--r")] = None,
    splits: Annotated[int | None, _option("N", "Likewise.")] = None,
    noise_correlation: Annotated[float | None, _option("X", "Likewise.")] = None,
    knee: Annotated[float | None, _option("L", "Likewise.")] = None,
    gain_rms: Annotated[float | None, _option("X", "Likewise.")] = None,
    setup: Annotated[Path | None, _option("FILE", "Likewise.")] = None,
    format: Format = "ecsv",
    overwrite: Again = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    mpi: Mpi = False,
    traceback: Traceback = False,
) -> None:
    """Fit many seeded draws, for bias and scatter."""
    with terminal.plain_errors(traceback), _resources(workers, scheduler, mpi) as resources:
        from mdmc_sphere.model.spec import Model
        from mdmc_sphere.pipeline.simulated.setup import read_setup
        from mdmc_sphere.survey.montecarlo import montecarlo

        given = {"nside": nside, "fields": fields, "knee": knee, "gain_rms": gain_rms}
        given |= {"r": r, "splits": splits, "noise_correlation": noise_correlation}
        options: dict[str, Any] = {key: each for key, each in given.items() if each is not None}
        options |= read_setup(setup, knee=knee) if setup else {}
        with terminal.progress() as progress:
            table = montecarlo(
                source,
                out,
                draws=draws,
                seed=seed,
                model=Model.blind(blind) if blind else None,
                maps=maps,
                format=format,
                overwrite=overwrite,
                progress=progress,
                **resources,
                **options,
            )
        outcomes.conclude_study(table, out / f"montecarlo.{format}")


@contextmanager
def _resources(workers: int | None, scheduler: str | None, mpi: bool) -> Iterator[dict[str, Any]]:
    """The arguments `executor` and `workers`. An MPI rank that only serves ends here."""
    from mdmc_sphere.survey.executors import dask_executor, mpi_executor

    if (workers is not None) + (scheduler is not None) + mpi > 1:
        raise InputError("--workers, --scheduler and --mpi each say where jobs run. Give one.")
    if scheduler is None and not mpi:
        yield {"workers": workers}
        return
    with mpi_executor() if scheduler is None else dask_executor(scheduler) as found:
        if found is not None:
            yield {"executor": found[0], "workers": found[1]}
            return
    raise typer.Exit


def _choice(text: str | None) -> int | str | None:
    return int(text) if text and text.isdecimal() else text
