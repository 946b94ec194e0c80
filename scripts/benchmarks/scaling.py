"""How time and memory grow when a job is ten times as large, for each kind of run.

    python scripts/benchmarks/scaling.py WORK_FOLDER [CASE ...]

Each run is a process of its own, with no report. Ten times the pixels go to 3.1 times the
multipoles, so the transforms alone would take up to 31 times as long.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import tomlkit

NSIDES = (128, 404)
# What is simulated, at the usual size and at ten times that, and the keys that the run changes.
CASES = {
    "pure-b": ("ground --splits 2", [f"--nside {n}" for n in NSIDES], {}),
    "splits": ("ground --nside 64", ["--splits 4", "--splits 40"], {}),
    "joint": ("planck --fields TEB", [f"--nside {n}" for n in NSIDES], {"fit": {"joint": True}}),
    "local": ("planck", [f"--nside {n}" for n in NSIDES], {"maps": {"local": True}}),
    "car": ("planck", ["--nside 128 --car-arcmin 24", "--nside 404 --car-arcmin 7.5"], {}),
}


def mdmc(*words):
    """The processor seconds and peak gigabytes of one command."""
    words = [sys.executable, "-m", "mdmc_sphere", *map(str, words), "--overwrite"]
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    errors = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(errors)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def cost(folder, options, changes):
    mdmc("simulate", *options, "--out", folder)
    config = tomlkit.loads((folder / "config.toml").read_text()).unwrap()
    nside = int(options[options.index("--nside") + 1])
    config["bands"]["lmax"], config["maps"]["local"] = 2 * nside, False
    for table, keys in (changes | {"run": {"cache": False}}).items():
        config[table] = config.get(table, {}) | keys
    (folder / "timed.toml").write_text(tomlkit.dumps(config))
    return mdmc("run", folder / "timed.toml", "--no-report")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    arguments = parser.parse_args()
    for name in arguments.cases or CASES:
        common, sizes, changes = CASES[name]
        (short, small), (long, large) = (
            cost(arguments.folder / f"{name}-{index}", f"{common} {size}".split(), changes)
            for index, size in enumerate(sizes)
        )
        print(
            f"{name:8} {short:5.1f} to {long:5.1f} s ({long / short:.1f} times), "
            f"{small:.2f} to {large:.2f} GB ({large / small:.1f} times)",
            flush=True,
        )


if __name__ == "__main__":
    main()
