import tomllib

import healpy as hp
import numpy as np
import pytest

from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.bandpass import Bandpass
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.io.maps.reading import read_map
from mdmc_sphere.io.outputs.truth import read_truth
from mdmc_sphere.pipeline.run import run
from mdmc_sphere.pipeline.simulated.files import write_simulation
from mdmc_sphere.simulation.scores import score, score_map
from mdmc_sphere.simulation.simulate import simulate

# So coarse a sky is far above the noise of some channels, which the fit then cannot measure.
pytestmark = pytest.mark.filterwarnings("ignore:.*white noise of channel")


def separate(simulation, folder):
    result = run(write_simulation(simulation, folder), out=None, report=False)
    assert all(fit.converged and fit.p_value > 1e-3 for fit in result.fits.values())
    truth = read_truth(result.truth)
    return result, score(truth, result.fits, result.maps, beam=result.beam, region=result.trusted)


@pytest.mark.parametrize("gain_rms", [0, 0.02])
def test_the_papers_configuration_separates_it(tmp_path, gain_rms):
    result, scores = separate(simulate("paper", gain_rms=gain_rms, rng=0), tmp_path)
    assert result.bands.n_bands == 32
    assert scores["cmb"].maps["T"].correlation > 0.995
    assert scores["dust"].maps["T"].error_rms < 0.12 * scores["dust"].maps["T"].true_rms
    assert all(each.spectra["T"].rms_pull < 1.5 for each in scores.values())


def test_plancks_configuration_separates_i_q_and_u(tmp_path):
    simulation = simulate("planck", nside=32, fields="TEB", rng=0)
    result, scores = separate(simulation, tmp_path)
    assert scores["cmb"].maps["T"].error_rms < 0.1 * scores["cmb"].maps["T"].true_rms
    assert scores["polarised_foregrounds"].maps["QU"].correlation > 0.999
    assert all(each.rms_pull < 2 for each in scores["cmb"].spectra.values())
    on_disk = hp.read_map(tmp_path / "maps" / "353.fits", field=(0, 1, 2), dtype=None)
    assert on_disk.dtype.itemsize == 4
    np.testing.assert_array_equal(on_disk, simulation.maps["353"].values)
    perfect = read_map(tmp_path / "truth" / "maps" / "cmb.fits", fields="IQU")
    again = score_map(result.maps["cmb"], perfect, result.trusted)
    assert again["T"].error_rms == pytest.approx(scores["cmb"].maps["T"].error_rms, rel=1e-3)


def test_another_instrument_is_described_whole(tmp_path):
    table = Beam.gaussian(200).transfer(np.arange(90))
    band = Bandpass([60, 80, 100], [0.5, 1, 0.5], convention="rayleigh_jeans")
    channels = [
        Channel("../low", bandpass=band, unit="mK_RJ", beam=Beam(table, table_e=table**1.1)),
        Channel("mid", frequency_ghz=150, unit="uK_CMB", beam=Beam.gaussian(120)),
        Channel("high", frequency_ghz=280, unit="kJy/sr", lmin=2, lmax=70),
    ]
    templates = dict.fromkeys(("tsz", "synchrotron", "freefree"))
    options = {"channels": channels, "depth": [0.5, 500, 300], "gains": [1.02, 1, 1]}
    simulation = simulate(nside=32, templates=templates, rng=1, **options)
    result, scores = separate(simulation, tmp_path)
    assert scores["cmb"].maps["T"].correlation > 0.95
    fit = result.fits["T"]
    np.testing.assert_allclose(fit.mixing["cmb"], simulation.truth.mixing["cmb"], rtol=1e-12)
    assert np.all(np.abs(fit.gains - [1.02, 1, 1]) <= 4 * fit.gain_error)
    np.testing.assert_allclose(result.channels[0].beam.table, table, rtol=1e-12)
    assert (result.channels[2].lmin, result.channels[2].lmax) == (2, 70)


def test_an_earlier_simulation_is_kept_unless_asked(tmp_path):
    options = {"nside": 8, "templates": {"cmb": None}}
    config = write_simulation(simulate(channels=["030", "100"], rng=0, **options), tmp_path)
    second = simulate(channels=["100", "857"], rng=1, **options)
    before = (tmp_path / "maps" / "100.fits").read_bytes()
    with pytest.raises(InputError, match="overwrite"):
        write_simulation(second, tmp_path)
    assert (tmp_path / "maps" / "100.fits").read_bytes() == before
    write_simulation(second, tmp_path, overwrite=True)
    assert sorted(path.name for path in (tmp_path / "maps").iterdir()) == ["100.fits", "857.fits"]
    assert tomllib.loads(config.read_text())["channel"][1]["unit"] == "MJy/sr"
