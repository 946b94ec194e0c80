import healpy as hp
import numpy as np
import pytest

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.io.spectra.known import read_spectrum

ELL = np.arange(2, 101)
CL = 3.0 * ELL**-2.6
DL = CL * ELL * (ELL + 1) / (2 * np.pi)


@pytest.fixture
def save(tmp_path):
    def save(*columns, header=""):
        np.savetxt(tmp_path / "table.txt", np.transpose(columns), header=header, encoding="utf-8")
        return tmp_path / "table.txt"

    return save


@pytest.fixture(scope="module")
def planck(data):
    """The best fit's l and D_l for TT."""
    return np.loadtxt(*data.glob("theory/*.txt"), skiprows=1, max_rows=500).T[:2]


@pytest.mark.parametrize("field", "TEB")
def test_plancks_best_fit_as_dl_and_as_cl(data, field):
    (text,), (table,) = data.glob("theory/*.txt"), data.glob("theory/*.fits")
    expected = hp.read_cl(table)["TEB".index(field)]
    np.testing.assert_array_equal(read_spectrum(table, field=field), expected)
    # The two files come from different runs of CAMB, whose lensing differs a little.
    found = read_spectrum(text, field=field, to_unit="uK_CMB")
    np.testing.assert_allclose(found[:1000], expected[:1000], rtol=0.02 if field == "B" else 0.002)
    np.testing.assert_allclose(read_spectrum(table, field=field, to_unit="mK"), expected * 1e-6)


def test_the_cmbs_shape_tells_dl_from_cl_whatever_the_label(save, planck):
    ell, dl = planck
    cl = dl * 2 * np.pi / (ell * (ell + 1))
    for values, wrong in ((dl, "cl"), (cl, "dl")):
        np.testing.assert_allclose(read_spectrum(save(ell, values, header="L TT"))[2:], cl)
        for header, kind in ((f"l {wrong}", None), ("", wrong)):
            with pytest.raises(InputError, match="`spectrum_kind`"):
                read_spectrum(save(ell, values, header=header), kind=kind)


def test_the_cmb_in_another_unit_or_field_is_noticed(save, planck):
    ell, dl = planck
    path = save(ell, dl * 1e-12)
    with pytest.raises(InputError, match="`spectrum_unit`"):
        read_spectrum(path, to_unit="uK_CMB")
    assert read_spectrum(path, unit="K^2", to_unit="uK")[2] == pytest.approx(dl[0] * np.pi / 3)
    with pytest.raises(InputError, match="TT in column 1, not EE"):
        read_spectrum(path, field="E")


@pytest.mark.parametrize(
    ("columns", "header", "options"),
    [
        ((ELL, CL), "ell C_ell", {}),
        ((ELL, CL), "l N(l)", {}),
        ((ELL, DL), "l Dl", {}),
        ((ELL, DL), "l l(l+1)C_l/2pi", {}),
        ((ELL, DL), "This is l(l+1) C_l / 2 pi for dust", {}),
        ((ELL, DL, DL / 9), "l Dl error", {}),
        ((ELL, DL), "", {"kind": "dl"}),
        ((CL,), "", {"kind": "cl", "lmin": 2}),
        (([0, 0, *CL],), "C_l", {}),
        ((ELL, CL * 9, CL), "l Cl_TT Cl_EE", {"field": "E"}),
        ((ELL, CL * 9, CL), "", {"field": "B", "kind": "cl", "column": {"T": 1, "B": 2}}),
        ((ELL, CL * 1e6), "l  Cl [\u00b5K\u00b2]", {"to_unit": "mK_CMB"}),
        ((ELL, CL * 1e12), "N_l of the K2 horn, in (muK)^2.", {"to_unit": "K_CMB"}),
        ((ELL, CL * 1e12), "l  Cl [(Jy/sr)^2 sr]", {"to_unit": "MJy/sr"}),
        ((ELL, CL * 1e6), "l  Cl [uK_RJ^2]", {"to_unit": "mK_RJ"}),
    ],
)
def test_ways_to_give_one_spectrum(save, columns, header, options):
    np.testing.assert_allclose(read_spectrum(save(*columns, header=header), **options), [0, 0, *CL])


def test_band_powers_are_interpolated(save):
    centres = np.arange(10.5, 100, 3)
    with pytest.warns(DataWarning, match="starts at l = 10.5"):
        found = read_spectrum(save(centres, 3 * centres**-2.6), kind="cl")
    np.testing.assert_allclose(found[20:], CL[18:96], rtol=1e-3)


@pytest.mark.parametrize(
    ("columns", "header", "options", "message"),
    [
        ((ELL, DL), "L TT", {}, "`noise_kind`"),
        ((ELL, DL), "Scaled by l(l+1)/2pi\nl Cl", {}, "`noise_kind`"),
        ((CL,), "", {"kind": "cl"}, "`noise_lmin`"),
        ((ELL, CL, CL), "", {"kind": "cl"}, "`noise_column`"),
        ((ELL, CL), "l Cl_TT", {"field": "E"}, "`noise_column`"),
        ((ELL, CL - 0.1), "l Cl", {}, "negative power at l = 4"),
        ((ELL, CL), "l Cl", {"lmax": 300}, "ends at l = 100"),
        ((ELL, CL), "N_l in uK^2, from mK^2", {"to_unit": "uK_CMB"}, "`noise_unit`"),
        ((ELL, CL), "l Cl[uK_RJ^2]", {"to_unit": "uK_CMB"}, "`noise_unit`"),
    ],
)
def test_doubtful_spectra(save, columns, header, options, message):
    with pytest.raises(InputError, match=message):
        read_spectrum(save(*columns, header=header), prefix="noise", **options)
