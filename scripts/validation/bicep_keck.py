"""The limits on r from BK15 and BKP, and the CPU time of 2,000 effective samples.

The model of BK15 is read from the manual. The data are in the folder that MDMC_DATA names.
"""

import argparse
import os
import re
import time
import tomllib
from pathlib import Path

import mdmc_sphere as mdmc

DATA = Path(os.environ.get("MDMC_DATA", "../shared/data"))


def bk15() -> dict:
    pages = (page.read_text("utf-8") for page in (Path(__file__).parents[2] / "docs").rglob("*.md"))
    text = next(found[0] for page in pages if (found := re.search("# bk15.toml[^`]*", page)))
    config = tomllib.loads(text)
    config["spectra"]["file"] = DATA / "bk15" / config["spectra"]["file"]
    return config


def bkp() -> dict:
    """Three maps and five bands, with no synchrotron and the dust's slope held."""
    config = bk15()
    file = DATA / "bkp" / "BKPlanck_detset_comb_dust.dataset"
    priors = {key: prior for key, prior in config["prior"].items() if "synchrotron" not in key}
    return config | {
        "spectra": {"file": file, "channels": ["B2K", "P217", "P353"], "bands": [0, 5]},
        "component": config["component"][:2],
        "prior": priors | {"dust.slope": {"value": -0.42}},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a folder for the results and their posteriors")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name, config in {"bk15": bk15(), "bkp": bkp()}.items():
        folder, start = arguments.out / name, time.process_time()
        mdmc.run(config, folder, overwrite=True)
        fitted = time.process_time()
        posterior = mdmc.sample(folder, folder / "posterior", seed=arguments.seed, overwrite=True)
        sampled = time.process_time()
        limit = mdmc.sample(folder, profile=True).parameters["cmb.r"].upper_95
        print(
            f"{name}\n{posterior}\nCPU seconds, reports included: {fitted - start:.1f} to fit and "
            f"{sampled - fitted:.1f} to sample. The profiles give r < {limit:.4f} in "
            f"{time.process_time() - sampled:.1f}.\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
