"""Spectra of a known sky in other codes' files, made with none of the package."""

from dataclasses import dataclass

import numpy as np
import pytest

X_PER_GHZ = 0.0479924


def cmb_in_rayleigh_jeans(ghz):
    x = X_PER_GHZ * ghz / 2.7255
    return x**2 * np.exp(x) / np.expm1(x) ** 2


def dust_in_rayleigh_jeans(ghz, beta):
    return ghz ** (beta + 1) / np.expm1(X_PER_GHZ * ghz / 19.6)


@dataclass
class Survey:
    """Three channels, whose spectra are exactly their expectation: a flat D_l and a dust."""

    beta, amplitude, slope, cmb = 1.62, 5.0, -0.3, 0.02
    names = ("93", "145", "280")
    edges = (20, 50, 80, 110, 140)

    def __post_init__(self):
        self.ell = np.arange(2, 161)
        self.to_dl = self.ell * (self.ell + 1) / (2 * np.pi)
        self.ghz = [float(name) * np.linspace(0.8, 1.2, 201) for name in self.names]
        self.passband = np.hanning(201)
        pivot = dust_in_rayleigh_jeans(353.0, self.beta) / cmb_in_rayleigh_jeans(353.0)
        self.law = np.array([self.in_cmb_units(ghz) for ghz in self.ghz]) / pivot
        edges = np.array(self.edges)
        inside = (edges[:-1, None] <= self.ell) & (self.ell < edges[1:, None])
        self.windows = inside / inside.sum(axis=1, keepdims=True)
        self.centres, self.n_modes = self.windows @ self.ell, 0.1 * np.diff(edges**2)
        dust = self.amplitude * (self.ell / 80) ** self.slope
        self.signal_dl = self.cmb + dust[:, None, None] * np.outer(self.law, self.law)
        self.noise_dl = self.to_dl[:, None, None] * np.diag([4e-6, 5e-6, 2e-4])
        self.pairs = list(zip(*np.triu_indices(3), strict=True))

    def in_cmb_units(self, ghz):
        """As BBPower and mflike integrate a bandpass."""
        weight = self.passband * ghz**2
        return (
            weight @ dust_in_rayleigh_jeans(ghz, self.beta) / (weight @ cmb_in_rayleigh_jeans(ghz))
        )

    def binned(self, windows):
        """Signal and noise, (Q, 3, 3), and the covariance, (Q, P, Q, P), for windows on D_l."""
        signal, noise = (np.tensordot(windows, x, 1) for x in (self.signal_dl, self.noise_dl))
        total, covariance = signal + noise, np.zeros((4, 6, 4, 6))
        for q, a, b in np.ndindex(4, 6, 6):
            (i, j), (k, m), t = self.pairs[a], self.pairs[b], total[q]
            covariance[q, a, q, b] = (t[i, k] * t[j, m] + t[i, m] * t[j, k]) / self.n_modes[q]
        return signal, noise, covariance

    def sacc(self, path, tracers, *, acts_on, gives, part=0, covariance=True, pairs=range(6)):
        import sacc

        windows = self.windows / (self.to_dl if gives == "cl" else 1)
        *spectra, blocks = self.binned(windows)
        weight = windows * (self.to_dl if acts_on == "cl" else 1)
        file, window = sacc.Sacc(), sacc.BandpowerWindow(self.ell, weight.T)
        for name, ghz in zip(tracers, self.ghz, strict=True):
            beam = {"ell": self.ell, "beam": np.ones(len(self.ell))}
            file.add_tracer("NuMap", name, 2, nu=ghz, bandpass=self.passband, **beam)
        order = list(pairs)[::-1]
        for i, j in (self.pairs[n] for n in order):
            values = spectra[part][:, i, j]
            file.add_ell_cl("cl_bb", tracers[j], tracers[i], self.centres, values, window=window)
        if covariance:
            chosen = blocks[:, order][..., order].transpose(1, 0, 3, 2)
            file.add_covariance(chosen.reshape(4 * len(order), -1))
        file.save_fits(str(path))
        return path

    def dataset(self, folder):
        """A release whose columns are in an order of their own, with each pair reversed."""
        signal, noise, blocks = self.binned(self.windows)
        order = [3, 0, 5, 1, 4, 2]
        i, j = np.transpose(self.pairs)[:, order]
        columns = " ".join(
            f"{self.names[b]}_Bx{self.names[a]}_B" for a, b in zip(i, j, strict=True)
        )
        keys = {"like_approx": "HL", "nbins": 4, "cl_lmin": 2, "cl_lmax": 160}
        keys |= {"map_names": " ".join(f"{name}_B" for name in self.names), "map_fields": "B B B"}
        for stem, values in {"cl_hat": signal, "cl_fiducial": signal, "cl_noise": noise}.items():
            np.savetxt(folder / f"{stem}.dat", np.column_stack([range(1, 5), values[:, i, j]]))
            keys |= {f"{stem}_file": f"{stem}.dat", f"{stem}_order": columns}
        for band, window in enumerate(self.windows, 1):
            np.savetxt(folder / f"window{band}.txt", np.column_stack([self.ell, *[window] * 6]))
        for name, ghz in zip(self.names, self.ghz, strict=True):
            np.savetxt(folder / f"{name}.txt", np.column_stack([ghz, self.passband]))
            keys[f"bandpass[{name}_B]"] = f"{name}.txt"
        np.savetxt(folder / "covmat.dat", blocks[:, order][..., order].reshape(24, 24))
        keys |= {"covmat_fiducial": "covmat.dat", "covmat_cl": columns}
        keys |= {"bin_window_files": "window%u.txt", "bin_window_in_order": columns}
        (folder / "a.dataset").write_text("".join(f"{k} = {v}\n" for k, v in keys.items()))
        return folder / "a.dataset"

    @staticmethod
    def config(file, **keys):
        dust = {"name": "dust", "sed": "dust", "fit": ["beta"], "reference_ghz": 353}
        return {
            "fields": "B",
            "spectra": {"file": file, **keys},
            "component": [
                {"name": "cmb", "sed": "cmb"},
                dust | {"spectrum": "power_law", "pivot_ell": 80},
            ],
        }


@pytest.fixture(scope="session")
def survey():
    return Survey()
