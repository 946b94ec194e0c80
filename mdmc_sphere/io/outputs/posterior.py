"""A posterior's folder, out and in."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.inference.likelihoods.chains import N_GROUPS, Chains, Convergence
from mdmc_sphere.inference.likelihoods.posterior import Marginal, Posterior
from mdmc_sphere.io.names import safe_name
from mdmc_sphere.io.opening import PathLike
from mdmc_sphere.io.outputs.summary import write_json
from mdmc_sphere.io.outputs.tree import read_tree, write_tree
from mdmc_sphere.io.text import write_text
from mdmc_sphere.model.spec import Model

POSTERIOR_VERSION = 1
POSTERIOR_SUMMARY = "posterior.json"
POSTERIOR_FILE = "posterior.fits"
CHAINS_FILE = "walkers.fits"
CORNER_FILE = "corner.png"
GETDIST_ROOT = "chain"
GETDIST_FILES = (
    *(f"{GETDIST_ROOT}.{suffix}" for suffix in ("paramnames", "ranges")),
    *(f"{GETDIST_ROOT}_{group + 1}.txt" for group in range(N_GROUPS)),
)

# The names of these classes, and of their fields, are part of the format.
_STORED_CLASSES = (Posterior, Marginal, Convergence, Chains)


def fit_digest(fit: Fit, model: Model) -> str:
    """What tells a fit from every other whose posterior would differ."""
    from xxhash import xxh3_128

    priors = sorted((name, repr(prior)) for name, prior in (model.priors or {}).items())
    digest = xxh3_128(ascii((priors, fit.parameters)).encode())
    for array in (fit.spectra.matrices, fit.matrices, fit.covariance):
        digest.update(np.ascontiguousarray(array, "<f8").tobytes())
    return digest.hexdigest()


def write_chains(folder: Path, chains: Chains) -> None:
    """Store the walkers' whole paths, from which sampling goes on."""
    write_tree(folder / CHAINS_FILE, chains, format_version=POSTERIOR_VERSION)


def read_chains(folder: Path) -> Chains:
    """Read what `write_chains` stored."""
    chains: Chains = read_tree(
        folder / CHAINS_FILE, classes=_STORED_CLASSES, format_version=POSTERIOR_VERSION
    )
    return chains


def write_posterior(folder: Path, posterior: Posterior) -> None:
    """Write all but the figure and what `write_chains` has stored."""
    stored = replace(posterior, chains=None)
    write_tree(folder / POSTERIOR_FILE, stored, format_version=POSTERIOR_VERSION)
    if posterior.chains is not None:
        _write_getdist(folder, posterior, posterior.chains.settled())
    summary = {
        "format_version": POSTERIOR_VERSION,
        "field": posterior.field,
        "method": "profile" if posterior.chains is None else "emcee",
        "converged": posterior.converged,
        "convergence": posterior.convergence,
        "warnings": posterior.warnings,
        "parameters": posterior.parameters,
        "mixing_error": posterior.mixing_error,
        "profiles": {
            name: {"values": values, "delta_chi2": rise}
            for name, (values, rise) in posterior.profiles.items()
        },
    }
    write_json(folder / POSTERIOR_SUMMARY, summary)


def load_posterior(folder: PathLike) -> Posterior:
    """Read the folder that `mdmc sample` wrote."""
    folder = Path(folder)
    if not (folder / POSTERIOR_FILE).is_file():
        raise InputError(
            f"{folder} holds no finished posterior. Give the folder that `mdmc sample` wrote, "
            "or run that again to finish it."
        )
    posterior: Posterior = read_tree(
        folder / POSTERIOR_FILE, classes=_STORED_CLASSES, format_version=POSTERIOR_VERSION
    )
    if posterior.convergence is None:
        return posterior
    # A later sampling that was stopped may have made the chains longer.
    chains, steps = read_chains(folder), posterior.convergence.steps
    return replace(posterior, chains=Chains(chains.values[:steps], chains.log_density[:steps]))


def stored_posteriors(result_folder: Path) -> list[Path]:
    """The folders of posteriors in a run's, those of chains first."""
    found = [result_folder.glob(f"{stem}*/{POSTERIOR_FILE}") for stem in ("posterior", "profile")]
    return [path.parent for paths in found for path in sorted(paths)]


def _write_getdist(folder: Path, posterior: Posterior, chains: Chains) -> None:
    names = [safe_name(re.sub(r"\[(\w+)(?:, (\d+))?\]$", _suffix, n)) for n in posterior.parameters]
    labels = [re.sub(r"[^A-Za-z0-9.+-]+", r"\\ ", name) for name in names]
    lines = [f"{name}\t\\mathrm{{{label}}}\n" for name, label in zip(names, labels, strict=True)]
    write_text(folder / GETDIST_FILES[0], "".join(lines))
    ends = np.where(np.isfinite(posterior.bounds), posterior.bounds.astype(str), "N")
    lines = [f"{name}\t{low}\t{high}\n" for name, (low, high) in zip(names, ends, strict=True)]
    write_text(folder / GETDIST_FILES[1], "".join(lines))
    table = np.concatenate([-chains.log_density[:, :, None], chains.values], axis=2).swapaxes(0, 1)
    for file, walkers in zip(GETDIST_FILES[2:], np.split(table, N_GROUPS), strict=True):
        rows = walkers.reshape(-1, table.shape[2])
        # A row's weight is the number of steps for which a walker stayed there.
        starts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
        weighted = np.column_stack([np.diff(starts, append=len(rows)), rows[starts]])
        np.savetxt(folder / file, weighted, fmt="%.12g")


def _suffix(place: re.Match[str]) -> str:
    """Such as "_217_0" for "[217, 0]", since GetDist's names hold no blank."""
    return "".join(f"_{part}" for part in place.groups() if part)
