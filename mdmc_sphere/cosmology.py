"""The CMB's power spectra, from CAMB."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.quantities import plain_arguments

# Lensing moves power across scales, so even low multipoles need the calculation carried this far.
_SHORTEST_LMAX = 2500
_LONGEST_LMAX = 10_000
_LMAX_STEP = 500
# Up to here a rougher lensing potential, which is quicker, keeps BB within 0.2%.
_ROUGH_LMAX = 1500
_TENSOR_LMAX = 2000
# CAMB takes seconds, so scripts/tabulate_cmb.py stores its default spectra for these two ranges.
TABLES = Path(__file__).with_name("planck_2018.npz")
TABULATED = (_ROUGH_LMAX, 5000)


@plain_arguments()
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
        A_s, n_s and r, at 0.05/Mpc. The tensors' index n_t is 0.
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

    Its output for the default cosmology, with any r and up to l = 5000, comes with the package.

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
    weights = np.array([1.0, cosmology.lensed, cosmology.tensor_ratio])
    templates = cmb_templates(lmax, cosmology, whole=False)
    return {key: weights @ parts for key, parts in templates.items()}


@lru_cache(maxsize=8)
def cmb_templates(lmax: int, cosmology: Cosmology, *, whole: bool = True) -> dict[str, Floats]:
    """The unlensed spectra, what lensing adds and the tensors of r = 1, as (3, lmax + 1) each.

    Unless `whole`, a part that this cosmology lacks is not computed, and is 0.
    """
    if lmax < 0:
        raise InputError(f"`lmax` is {lmax}. Give a multipole of 0 or more.")
    universe = replace(cosmology, tensor_ratio=0.0, lensed=whole or cosmology.lensed)
    with_tensors = whole or cosmology.tensor_ratio != 0
    if universe == PLANCK_2018 and lmax <= TABULATED[-1]:
        with np.load(TABLES) as tables:
            parts = [*tables[str(next(each for each in TABULATED if lmax <= each))]]
            parts += [tables["tensors"]] if with_tensors else []
    else:
        parts = [*camb_scalars(universe, lmax), *([camb_tensors(universe)] if with_tensors else [])]
    templates = np.zeros((4, 3, lmax + 1))
    for n, part in enumerate(parts):
        templates[:, n, : len(part)] = part[: lmax + 1].T
    templates.flags.writeable = False
    return dict(zip(("T", "E", "B", "TE"), templates, strict=True))


def camb_scalars(cosmology: Cosmology, lmax: int) -> tuple[Floats, Floats]:
    """CAMB's unlensed TT, EE, BB and TE, and what lensing adds, good to `lmax` at least."""
    reach = min(max(_LMAX_STEP * math.ceil(lmax / _LMAX_STEP), _SHORTEST_LMAX), _LONGEST_LMAX)
    return _scalars(cosmology, reach, 2 if lmax <= _ROUGH_LMAX else max(4, (reach - 1500) // 500))


@cache
def _scalars(cosmology: Cosmology, lmax: int, accuracy: int) -> tuple[Floats, Floats]:
    lensed = cosmology.lensed
    results = _run_camb(
        cosmology, lmax=lmax, DoLensing=lensed, lens_potential_accuracy=accuracy * lensed
    )
    unlensed = results.get_unlensed_scalar_cls(lmax, CMB_unit="muK", raw_cl=True)
    total = results.get_lensed_scalar_cls(lmax, CMB_unit="muK", raw_cl=True) if lensed else unlensed
    return unlensed, total - unlensed


@cache
def camb_tensors(cosmology: Cosmology) -> Floats:
    """CAMB's TT, EE, BB and TE of r = 1."""
    results = _run_camb(
        cosmology,
        r=1.0,
        nt=0.0,
        WantTensors=True,
        WantScalars=False,
        DoLensing=False,
        max_l_tensor=_TENSOR_LMAX,
        max_eta_k_tensor=3.0 * _TENSOR_LMAX,
    )
    return results.get_tensor_cls(_TENSOR_LMAX, CMB_unit="muK", raw_cl=True)


def _run_camb(cosmology: Cosmology, **options: float) -> Any:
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
            **options,
        )
        return camb.get_results(parameters)
    except (camb.CAMBError, ValueError) as error:
        raise InputError(f"CAMB cannot compute {cosmology}: {error}") from error
