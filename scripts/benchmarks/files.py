"""Time the reading and writing of HEALPix files beside a memory copy and beside healpy.

    python scripts/benchmarks/files.py [NSIDE]

Files lie in the system's cache. Each figure is the least processor time of three tries, summed
over threads.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np

from mdmc_sphere.geometry.base import Map, Modes
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.io.fits.hdus import EMPTY_PRIMARY, table_cards, write_hdu
from mdmc_sphere.io.maps.reading import read_map
from mdmc_sphere.io.maps.writing import write_alm, write_map


def seconds(work):
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def write_table(path, values, *, n_columns=1, repeat=1024, ordering="RING"):
    """A HEALPix file with the same map in every column, written without holding them all."""
    row = np.dtype([(f"MAP{n}", "f4", (repeat,)) for n in range(n_columns)])
    cards = table_cards(row, len(values) // repeat, [None] * n_columns)
    cards |= {"PIXTYPE": "HEALPIX", "ORDERING": ordering, "NSIDE": hp.get_nside(values)}
    with path.open("wb") as file:
        write_hdu(file, EMPTY_PRIMARY, ())
        pieces = np.array_split(values.reshape(-1, 1, repeat), 192)
        write_hdu(file, cards, (rows.astype(">f4").repeat(n_columns, axis=1) for rows in pieces))


def main(nside, path):
    rng = np.random.default_rng(0)
    values = rng.standard_normal(12 * nside**2, dtype=np.float32)
    copy = seconds(values.copy)
    print(f"nside {nside}, float32; a copy in memory takes {copy:.3f} s")

    def show(task, ours, healpys):
        mine, theirs = seconds(ours), seconds(healpys)
        print(f"{task:42} {mine:5.2f} s = {mine / copy:4.1f} copies; healpy {theirs:5.2f} s")

    holed = np.where(values > 1, np.float32(hp.UNSEEN), values)
    for task, stored, layout in (
        ("read RING", values, {}),
        ("read RING, 16% UNSEEN", holed, {}),
        ("read NESTED (index already made)", values, {"ordering": "NESTED"}),
        ("read one column of ten, 1024 values a row", values, {"n_columns": 10}),
        ("read one column of ten, one value a row", values, {"n_columns": 10, "repeat": 1}),
    ):
        write_table(path, stored, **layout)
        show(task, partial(read_map, path, column=0), partial(hp.read_map, path))

    sky = Map(values, Sphere(nside))
    healpys = partial(hp.write_map, path, values, dtype=np.float32, overwrite=True)
    show("write a map", partial(write_map, path, sky), healpys)
    lmax = min(4000, 2 * nside)
    alm = rng.standard_normal(2 * hp.Alm.getsize(lmax), dtype=np.float32).view(np.complex64)
    ours = partial(write_alm, path, [Modes(alm, sky.geometry, lmax, True)])
    show(f"write alm to l = {lmax}", ours, partial(hp.write_alm, path, alm, overwrite=True))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 2048, Path(folder) / "map.fits")
