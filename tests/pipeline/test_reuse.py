"""The cache saves work, and never changes an answer."""

import os
import shutil

import numpy as np
import pytest

import mdmc_sphere as mdmc
from mdmc_sphere.pipeline import spectra as measuring
from mdmc_sphere.pipeline import transforms
from mdmc_sphere.pipeline.inputs import memory

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")


@pytest.fixture
def calls(monkeypatch):
    """The costly steps that were taken."""
    taken = []

    def counted(module, name):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: taken.append(name) or real(*a, **k))

    counted(transforms, "analyse")
    counted(measuring, "Spectrometer")
    return taken


def outcome(config):
    result = mdmc.run(config)
    return np.append(result.fits["T"].spectrum["cmb"], result.maps["cmb"].values)


def test_another_model_reuses_transforms_and_spectra(toy, tmp_path, calls):
    config = toy.config(mask={"map": str(toy.folder / "mask.fits")})
    mdmc.run(toy.save(config, tmp_path))
    assert sorted(calls) == ["Spectrometer"] + ["analyse"] * 8
    calls.clear()
    config["fit"] = {"noise": "free"}
    reused = outcome(toy.save(config, tmp_path))
    assert calls == []
    np.testing.assert_allclose(reused, outcome(config), rtol=1e-9, atol=1e-9)


def test_a_map_changed_behind_the_same_name_size_and_date_is_seen(toy, tmp_path, calls):
    config, path = toy.config(run={"cache": str(tmp_path / "cache")}), tmp_path / "a.fits"
    config["channel"][0]["map"] = toy.write(path, toy.maps[0])
    mdmc.run(config)
    before = path.stat()
    changed = toy.maps[0].copy()
    changed[0, 77] += 50
    toy.write(path, changed)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    calls.clear()
    mdmc.run(config)
    assert calls == ["analyse", "Spectrometer"]


@pytest.fixture(scope="module")
def filled(toy, tmp_path_factory):
    """The cache of a masked run."""
    folder = tmp_path_factory.mktemp("cache")
    mdmc.run(toy.config(mask={"map": toy.folder / "mask.fits"}, run={"cache": folder}))
    return folder


def test_a_copy_of_a_cache_serves(toy, filled, tmp_path, calls):
    shutil.copytree(filled, tmp_path, dirs_exist_ok=True)
    mdmc.run(toy.config(mask={"map": toy.folder / "mask.fits"}, run={"cache": tmp_path}))
    assert calls == []


@pytest.mark.parametrize(
    "change",
    [
        lambda config: config.update(pixel_window=True),
        lambda config: config["bands"].update(weighting="flat"),
        lambda config: config["bands"].update(edges=[2, 20, 40, 60]),
        lambda config: config["mask"].update(apodize_deg=9),
        lambda config: config["channel"][1].update(fwhm_arcmin=151),
        lambda config: config["channel"][1].update(lmax=45),
        lambda config: config["channel"].reverse(),
        lambda config: config["run"].update(precise=True),
    ],
)
def test_no_setting_meets_a_stale_entry(toy, filled, tmp_path, change):
    shutil.copytree(filled, tmp_path, dirs_exist_ok=True)
    config = toy.config(mask={"map": toy.folder / "mask.fits"}, run={"cache": tmp_path})
    change(config)
    cached = outcome(config)
    config["run"]["cache"] = False
    np.testing.assert_allclose(cached, outcome(config), rtol=1e-9, atol=1e-9)


def test_damaged_entries_are_made_again_and_old_ones_pruned(toy, tmp_path):
    config = toy.config(run={"cache": tmp_path})
    expected = outcome(config)
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:3000])
    (tmp_path / "mine.npy").write_text("not the cache's")
    config["run"]["cache_gb"] = 1e-9
    np.testing.assert_allclose(outcome(config), expected, rtol=1e-9, atol=1e-9)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.npy"]


def test_modes_that_would_outgrow_memory_go_to_disk(toy, tmp_path, monkeypatch):
    expected = outcome(toy.config())
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(memory, "_mode_bytes", lambda *_: 1e15)
    spilled = []
    result = mdmc.run(
        toy.config(), progress=lambda *_: spilled.append(len([*tmp_path.rglob("*.npy")]))
    )
    assert max(spilled) == 4
    assert list(tmp_path.iterdir()) == []
    np.testing.assert_allclose(result.fits["T"].spectrum["cmb"], expected[:6], rtol=1e-9)
