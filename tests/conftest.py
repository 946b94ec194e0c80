import gc
import os
import pickle
from copy import deepcopy
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# The same for child processes, and for libraries that load later.
os.environ |= {"OMP_WAIT_POLICY": "passive", "OPENBLAS_NUM_THREADS": "1"}
if "PYTEST_XDIST_WORKER" in os.environ:  # the other cores have workers of their own
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture
def threaded(monkeypatch):
    """Let runs overlap their steps on two threads, as they do for users."""
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


@pytest.fixture(scope="session", autouse=True)
def _no_spinning_threads():
    """Idle BLAS and OpenMP threads spin, which slows tests that run side by side."""
    import healpy  # noqa: F401  (only the libraries already loaded can be limited)
    import scipy.linalg  # noqa: F401

    gc.freeze()  # so that collections skip all that has been imported
    with threadpool_limits(1):
        yield


def _remembered(function):
    answers = {}

    def recall(*args, **options):
        key = sha256(pickle.dumps((args, options))).digest()
        answer = answers.pop(key, None)
        answers[key] = answer = function(*args, **options) if answer is None else answer
        for old in list(answers)[:-24]:
            answers.pop(old, None)
        return deepcopy(answer)

    return recall


@pytest.fixture(scope="session", autouse=True)
def _couplings_worked_out_once():
    """Many tests share a mask. These steps are dear, and depend on their arguments alone."""
    from mdmc_sphere.geometry.patch import coupling as flat
    from mdmc_sphere.geometry.spherical import coupling as spherical

    steps = [(spherical, "without_offsets"), (flat, "_matrices"), (flat, "with_large_scales")]
    with pytest.MonkeyPatch.context() as patch:
        for module, name in steps:
            patch.setattr(module, name, _remembered(getattr(module, name)))
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of public sky maps, beams and bandpasses."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MDMC_DATA", default)).resolve()
    if not folder.is_dir():
        leave = pytest.fail if os.environ.get("CI") else pytest.skip
        leave("the public data is absent: set MDMC_DATA to its folder")
    return folder


@dataclass
class ToySky:
    """Four channels made with healpy alone: a CMB, a dust and white noise, at pixel centres."""

    folder: Path
    nside = 32
    lmax = 64
    names = ("a", "b", "c", "d")
    fwhm_arcmin = (200.0, 150.0, 120.0, 100.0)
    frequency_ghz = (70.0, 100.0, 143.0, 217.0)
    dust = (0.05, 0.15, 0.4, 1.0)
    noise_rms = 3.0
    edges = (2, 12, 22, 32, 42, 52, 65)

    def __post_init__(self):
        import healpy as hp

        self.rng = np.random.default_rng(7)
        ell = np.arange(self.lmax + 1.0)
        self.cl = np.where(ell > 1, 2 * np.pi * 1000 / np.maximum(ell * (ell + 1), 1), 0)
        dust_cl = 8 * self.cl / np.sqrt(np.maximum(ell, 1))
        self.cmb_alm = np.array([self.alm(share * self.cl) for share in (1, 0.3, 0.1)])
        dust_alm = np.array([self.alm(share * dust_cl) for share in (1, 0.3, 0.2)])
        self.maps, self.noise = [], []
        for name, fwhm, dust in zip(self.names, self.fwhm_arcmin, self.dust, strict=True):
            noise = self.rng.normal(0, self.noise_rms, (2, 3, 12 * self.nside**2))
            self.maps.append(self.smoothed(self.cmb_alm + dust * dust_alm, fwhm) + noise[0])
            self.noise.append(noise[1])
            self.write(self.folder / f"{name}.fits", self.maps[-1])
        latitude = hp.pix2ang(self.nside, np.arange(12 * self.nside**2), lonlat=True)[1]
        self.mask = (np.abs(latitude) > 10).astype(float)
        self.write(self.folder / "mask.fits", self.mask, column_units=None)

    def alm(self, cl):
        import healpy as hp

        ell, m = hp.Alm.getlm(self.lmax)
        real, imaginary = self.rng.normal(size=(2, len(ell)))
        return np.sqrt(cl[ell]) * np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))

    def smoothed(self, alm, fwhm_arcmin):
        import healpy as hp

        return hp.alm2map(alm.copy(), self.nside, fwhm=np.radians(fwhm_arcmin / 60))

    def write(self, path, values, **options):
        import healpy as hp

        options = {"column_units": "uK_CMB", "coord": "G", "dtype": np.float64} | options
        hp.write_map(path, values, overwrite=True, **options)
        return str(path)

    def config(self, **changes):
        """A new dictionary each time, for a test to alter."""
        rows = zip(self.names, self.fwhm_arcmin, self.frequency_ghz, strict=True)
        return {
            "pixel_window": False,
            "bands": {"edges": list(self.edges)},
            "channel": [
                {"name": n, "map": f"{self.folder / n}.fits", "fwhm_arcmin": w, "frequency_ghz": f}
                for n, w, f in rows
            ],
            "component": [{"name": "cmb", "sed": "cmb"}, {"name": "dust", "reference": "d"}],
            "fit": {"noise": "white"},
            "maps": {"filter": "unbiased"},
        } | changes

    @staticmethod
    def save(config, folder):
        import tomlkit

        (folder / "sky.toml").write_text(tomlkit.dumps(config), encoding="utf-8")
        return folder / "sky.toml"


@pytest.fixture(scope="session")
def toy(tmp_path_factory):
    return ToySky(tmp_path_factory.mktemp("toy"))
