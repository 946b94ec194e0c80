"""Store CAMB's spectra of the default cosmology in the package. Run it when either changes.

python scripts/tabulate_cmb.py
"""

import numpy as np

from mdmc_sphere import cosmology

if __name__ == "__main__":
    tables = {"tensors": cosmology.camb_tensors(cosmology.PLANCK_2018)}
    for lmax in cosmology.TABULATED:
        tables[str(lmax)] = np.array(cosmology.camb_scalars(cosmology.PLANCK_2018, lmax))
    np.savez(cosmology.TABLES, **{name: each.astype(np.float32) for name, each in tables.items()})
