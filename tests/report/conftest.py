import dataclasses
import tomllib
import warnings

import numpy as np
import pytest

from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.pipeline.run import run
from mdmc_sphere.pipeline.simulated.files import write_simulation
from mdmc_sphere.simulation.simulate import simulate
from mdmc_sphere.spectra.matrices import SpectralMatrices


def _run(config):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return run(config, nthreads=1)


@pytest.fixture(scope="session")
def sphere(tmp_path_factory):
    """A masked, polarised simulation with its truth."""
    channels = ["030", "070", "100", "143", "353"]
    sky = simulate("planck", nside=16, fields="TEB", channels=channels, rng=1)
    path = write_simulation(sky, tmp_path_factory.mktemp("sphere") / "sky")
    config = tomllib.loads(path.read_text())
    for table in (*config["channel"], config["mask"]):
        table["map"] = str(path.parent / table["map"])
    config["truth"] = str(path.parent / config["truth"])
    config["bands"] = {"edges": [2, 12, 19, 26, 33]}
    config["component"] = [{"name": "cmb", "sed": "cmb"}, {"name": "foregrounds", "dim": 2}]
    config["maps"] |= {"components": ["cmb"], "filter": "unbiased"}
    config["fit"] = {"noise": "white"}
    return _run(config)


@pytest.fixture(scope="session")
def names():
    """Names that HTML, matplotlib, a terminal or a spreadsheet would act on."""
    return "<script>alert(1)</script>", "_$x^$\\", "=1+1 \u5875"


@pytest.fixture(scope="session")
def patch(tmp_path_factory, names):
    """A blind fit to images of arcsecond pixels, with no frequencies and one unit that is none."""
    folder, rng = tmp_path_factory.mktemp("patch"), np.random.default_rng(2)
    sky = rng.standard_normal((48, 64))
    channels = []
    for d, name in enumerate(names):
        np.save(folder / f"{d}.npy", (d + 1) * sky + rng.standard_normal(sky.shape))
        table = {"name": name, "map": str(folder / f"{d}.npy"), "unit": "$\\{<b>"}
        channels.append(table | {"pixel_arcmin": 0.1, "fwhm_arcmin": 0})
    config = {
        "pixel_window": False,
        "periodic": True,
        "channel": channels,
        "component": [{"name": names[0] + names[1]}],
        "bands": {"edges": [4000, 20_000, 40_000, 70_000, 100_001]},
    }
    return _run(config)


@pytest.fixture(scope="session")
def exact_fit():
    """Fit exact matrices: a D_l of 1000 with the law (1, 2, 3, 4), over noise of 0.01 d."""

    def make(*, with_edges=True, **options):
        edges, law = np.array([2, 30, 60, 100, 200]), np.arange(1.0, 5)
        # The sum of (2l + 1) / (l (l + 1)) over each band, divided by that of 2l + 1.
        bands = map(np.arange, edges[:-1], edges[1:])
        cl = 2000 * np.pi * np.array([np.sum(1 / ell + 1 / (ell + 1)) for ell in bands])
        cl /= np.diff(edges**2)
        matrices = cl[:, None, None] * np.outer(law, law) + np.diag(0.01 * law)
        spectra = SpectralMatrices(
            matrices, np.diff(edges**2), edges=edges if with_edges else None, **options
        )
        return fit_quietly(spectra, Model([Component("sky", reference=0)]))

    return make


@pytest.fixture(scope="session")
def with_fit():
    """A result whose only fit has some other values."""

    def change(result, **values):
        return dataclasses.replace(
            result, fits={"T": dataclasses.replace(result.fits["T"], **values)}
        )

    return change
