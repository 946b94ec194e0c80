import numpy as np
import pytest

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.outputs.tree import write_tree
from mdmc_sphere.io.outputs.truth import read_truth, write_truth
from mdmc_sphere.simulation.simulate import simulate

NO_CAMB = {"cmb": None}


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"nside": 8, "fields": "TEB", "knee": 5}])
def test_the_truth_comes_back_whole(tmp_path, options):
    truth = simulate(**options, templates=NO_CAMB, gain_rms=0.01, rng=0).truth
    write_truth(tmp_path, truth)
    back = read_truth(tmp_path)
    np.testing.assert_equal(vars(back) | {"modes": None}, vars(truth) | {"modes": None})
    for name in truth.modes:
        np.testing.assert_array_equal(back.map(name).values, truth.map(name).values)


def test_what_is_not_a_whole_truth_is_named(tmp_path):
    with pytest.raises(InputError, match="mdmc simulate"):
        read_truth(tmp_path)
    write_truth(tmp_path, simulate(nside=8, templates=NO_CAMB, rng=0).truth)
    modes = tmp_path / "modes" / "dust_T.npy"
    modes.write_bytes(modes.read_bytes()[:500])
    with pytest.raises(InputError, match=r"dust_T\.npy is missing or damaged"):
        read_truth(tmp_path)
    write_tree(tmp_path / "truth.fits", {"other": 1}, format_version=1)
    with pytest.raises(InputError, match="not the truth"):
        read_truth(tmp_path)
    write_tree(tmp_path / "truth.fits", {}, format_version=3)
    with pytest.raises(InputError, match="Upgrade"):
        read_truth(tmp_path)
