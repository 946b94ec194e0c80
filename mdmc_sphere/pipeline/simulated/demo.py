"""A small Planck-like sky, simulated and then separated."""

from __future__ import annotations

from pathlib import Path

from mdmc_sphere.config.loading import load_config
from mdmc_sphere.io.outputs.folders import SUMMARY, claimed
from mdmc_sphere.io.outputs.results import REPORT_FILE, RESULT_FILE
from mdmc_sphere.pipeline.progress import Progress
from mdmc_sphere.pipeline.run import run_quietly
from mdmc_sphere.pipeline.simulated.files import write_simulation
from mdmc_sphere.result import Result
from mdmc_sphere.simulation.simulate import simulate

SKY_FOLDER = "sky"
_NSIDE = 256


def run_demo(out: Path, *, seed: int, overwrite: bool, progress: Progress) -> Result:
    """Write a simulation to the folder `sky` in `out`, and its separation to `out` itself."""
    with claimed(out, "run", overwrite=overwrite) as output:  # before the sky is written
        output.check([SUMMARY, RESULT_FILE, REPORT_FILE])
    progress("sky", 0, 1)
    simulation = simulate("planck", nside=_NSIDE, rng=seed)
    progress("sky", 1, 1)
    config = write_simulation(simulation, out / SKY_FOLDER, overwrite=overwrite, progress=progress)
    return run_quietly(
        load_config(config), out, overwrite=overwrite, progress=progress, use_cache=False
    )
