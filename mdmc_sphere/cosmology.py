"""The CMB's power spectra, from CAMB."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError

# Lensing moves power across scales, so even low multipoles need the calculation carried this far.
_SHORTEST_LMAX = 2500
_LONGEST_LMAX = 10_000
_LMAX_STEP = 500


@dataclass(frozen=True, kw_only=True)
class Cosmology:
    """A flat LCDM universe. The defaults are Planck's 2018 values.

    Parameters
    ----------
    hubble : float
        H0 in km/s/Mpc.
    ombh2, omch2 : float
        The physical densities of baryons and of cold dark matter.
    tau : float
        The optical depth to reionisation.
    scalar_amplitude, scalar_index, tensor_ratio : float
        A_s, n_s and r, at 0.05/Mpc.
    neutrino_mass_ev : float
        The sum of the neutrino masses.
    lensed : bool
    """

    hubble: float = 67.36
    ombh2: float = 0.02237
    omch2: float = 0.1200
    tau: float = 0.0544
    scalar_amplitude: float = 2.1e-9
    scalar_index: float = 0.9649
    tensor_ratio: float = 0.0
    neutrino_mass_ev: float = 0.06
    lensed: bool = True


PLANCK_2018 = Cosmology()


def cmb_spectra(lmax: int, cosmology: Cosmology = PLANCK_2018) -> dict[str, Floats]:
    """The CMB's spectra. CAMB runs once in a process for each cosmology and range.

    Returns
    -------
    dict
        C_l (not D_l) in uK_CMB^2 sr under "T", "E", "B" and "TE", each (lmax + 1,) from l = 0.
        They are zero past l = 10,000.

    Examples
    --------
    >>> ell = np.arange(501)
    >>> int(np.argmax(ell * (ell + 1) * cmb_spectra(500)["T"]))
    220
    """
    if lmax < 0:
        raise InputError(f"`lmax` is {lmax}. Give a multipole of 0 or more.")
    reach = min(max(_LMAX_STEP * math.ceil(lmax / _LMAX_STEP), _SHORTEST_LMAX), _LONGEST_LMAX)
    computed = _run_camb(reach, cosmology)[: lmax + 1]
    spectra = np.zeros((4, lmax + 1))
    spectra[:, : len(computed)] = computed.T
    return dict(zip(("T", "E", "B", "TE"), spectra, strict=True))


@cache
def _run_camb(lmax: int, cosmology: Cosmology) -> Floats:
    import camb

    try:
        parameters = camb.set_params(
            H0=cosmology.hubble,
            ombh2=cosmology.ombh2,
            omch2=cosmology.omch2,
            tau=cosmology.tau,
            mnu=cosmology.neutrino_mass_ev,
            As=cosmology.scalar_amplitude,
            ns=cosmology.scalar_index,
            r=cosmology.tensor_ratio,
            WantTensors=cosmology.tensor_ratio > 0,
            DoLensing=cosmology.lensed,
            lmax=lmax,
            lens_potential_accuracy=int(cosmology.lensed),
        )
        results = camb.get_results(parameters)
    except (camb.CAMBError, ValueError) as error:
        raise InputError(f"CAMB cannot compute {cosmology}: {error}") from error
    spectra = results.get_total_cls if cosmology.lensed else results.get_unlensed_total_cls
    return spectra(lmax, CMB_unit="muK", raw_cl=True)
