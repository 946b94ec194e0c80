"""A simulation as files: maps, truth, and a configuration that is ready to run."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.maps.writing import beam_cards, write_map
from mdmc_sphere.io.names import safe_name
from mdmc_sphere.io.outputs.folders import staged_folder
from mdmc_sphere.io.outputs.truth import write_columns, write_truth
from mdmc_sphere.io.text import write_text
from mdmc_sphere.pipeline.progress import Progress, Stages
from mdmc_sphere.simulation.scenario import Simulation

CONFIG_NAME = "config.toml"
_HITS_NAME = "hits.fits"


def write_simulation(
    simulation: Simulation,
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Write a simulation to the folder `out`, and return the path of its configuration.

    The folder gets `config.toml`, `maps/CHANNEL.fits` (or `maps/CHANNEL_split1.fits` and so on),
    `mask.fits` and `hits.fits` if there are such, and `truth/`, where
    `maps/COMPONENT.fits` are what a perfect run of the configuration would give.

    Parameters
    ----------
    simulation : Simulation
    out : path
    overwrite : bool
        Replace an earlier simulation in `out`.
    progress : function, optional
        Called with a stage's name, the steps done and the steps in all.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from mdmc_sphere.simulation.simulate import simulate
    >>> with TemporaryDirectory() as folder:
    ...     write_simulation(simulate("planck", nside=16, rng=1), folder).name
    'config.toml'
    """
    with staged_simulation(Path(out), overwrite=overwrite) as folder:
        write_files(folder, simulation, progress)
    return Path(out) / CONFIG_NAME


def staged_simulation(
    out: Path, *, overwrite: bool, inputs: Iterable[Path] = ()
) -> AbstractContextManager[Path]:
    """The `staged_folder` of a simulation, which may be opened before the sky is made."""
    rule: dict[str, Any] = {"overwrite": overwrite, "inputs": inputs}
    return staged_folder(out, "simulate", expected=[CONFIG_NAME], marker=CONFIG_NAME, **rule)


def write_files(folder: Path, simulation: Simulation, progress: Progress | None) -> None:
    """Write a simulation into an empty folder."""
    stages, truth = Stages(progress), simulation.truth
    steps = stages.each("channels", simulation.channels, len(simulation.channels))
    channels = [_write_channel(folder, simulation, channel) for channel in steps]
    for name, sky in {"mask.fits": simulation.mask, _HITS_NAME: simulation.hits}.items():
        if sky is not None:
            write_map(folder / name, sky, header={})
    write_truth(folder / "truth", truth)
    for name in stages.each("truth", truth.modes, len(truth.modes)):
        _write_true_map(folder / "truth" / "maps", simulation, name)
    write_text(folder / CONFIG_NAME, _configuration(simulation, channels))


def _write_channel(folder: Path, simulation: Simulation, channel: Channel) -> dict[str, Any]:
    """Write one channel's files, and return its table in the configuration."""
    stem, splits = safe_name(channel.name), simulation.splits(channel.name)
    table: dict[str, Any] = {"name": channel.name}
    if len(splits) == 1:
        files = [table.setdefault("map", f"maps/{stem}.fits")]
    else:
        files = table["splits"] = [f"maps/{stem}_split{k + 1}.fits" for k in range(len(splits))]
    if simulation.hits is not None:
        table["hits"] = _HITS_NAME
    header: dict[str, Any] = {"PRESET": (simulation.preset, "simulated by mdmc_sphere")}
    if channel.unit is not None:
        table["unit"] = channel.unit
    if frequency := channel.frequency_ghz or (channel.bandpass and channel.bandpass.nominal_ghz):
        table["frequency_ghz"] = float(frequency)
        header["FREQ"] = (float(frequency), "[GHz]")
    if (bandpass := channel.bandpass) is not None:
        table |= {"bandpass": f"bandpasses/{stem}.txt", "bandpass_convention": bandpass.convention}
        columns = {"frequency_GHz": bandpass.frequency_ghz, "transmission": bandpass.transmission}
        write_columns(folder / table["bandpass"], columns)
    if channel.beam.lmax is None:
        table["fwhm_arcmin"] = channel.beam.fwhm_arcmin
        header |= beam_cards(channel.beam.fwhm_arcmin)
    else:
        table |= {"beam": f"beams/{stem}.txt", "beam_kind": "bl"}
        ell = np.arange(channel.beam.lmax + 1.0)
        transfers = {field: channel.beam.transfer(ell, field) for field in "TEB"}
        write_columns(folder / table["beam"], {"l": ell, **transfers})
    if channel.lmin:
        table["lmin"] = channel.lmin
    if channel.lmax is not None:
        table["lmax"] = channel.lmax
    for file, sky in zip(files, splits, strict=True):
        write_map(folder / file, sky, header=header)
    return table


def _write_true_map(folder: Path, simulation: Simulation, name: str) -> None:
    settings = simulation.settings
    fwhm_arcmin = settings["maps"]["fwhm_arcmin"]
    lmax = settings["bands"].get("lmax") or settings["bands"]["edges"][-1] - 1
    sky = simulation.truth.map(name, beam=Beam.gaussian(fwhm_arcmin), lmin=2, lmax=lmax)
    header = beam_cards(fwhm_arcmin) | {"LMAX": lmax}
    write_map(folder / f"{safe_name(name)}.fits", sky, header=header)


def _configuration(simulation: Simulation, channels: list[dict[str, Any]]) -> str:
    import tomlkit

    truth, settings = simulation.truth, simulation.settings
    document = tomlkit.document()
    document.add(tomlkit.comment(f'A simulation of the preset "{simulation.preset}".'))
    document.add(tomlkit.comment(f"Separate it with: mdmc run {CONFIG_NAME}"))
    document.add(tomlkit.nl())
    document.update(fields=truth.fields, pixel_window=truth.pixel_window)
    if getattr(truth.geometry, "periodic", False):
        document["periodic"] = True
    document["truth"] = "truth"
    document["bands"] = settings["bands"]
    if simulation.mask is not None:
        document["mask"] = {"map": "mask.fits"}
    document["channel"] = channels
    document.update({key: table for key, table in settings.items() if table and key != "bands"})
    return tomlkit.dumps(document)
