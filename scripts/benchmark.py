"""Time `mdmc run`, files to files, beside the bare transforms and a plain healpy pipeline.

    python scripts/benchmark.py WORK_FOLDER [CASE ...]

The folder keeps the simulated maps (12 GB for every case) between calls. Each contender is a
process of its own, reading files that the system has cached; the best of `--repeat` runs counts.

The headline is the case "user": NESTED maps, Planck's mask with its source holes, free noise,
`dim = "auto"` and the report. The others have white noise, a fixed dimension and no report. The
mask, for "user" and "masked", is in the folder that MDMC_DATA names.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path

PARTS = Path(__file__).with_name("benchmarks") / "run_parts.py"


@dataclass(frozen=True)
class Case:
    """A sky of `size` (nside, or pixels along a patch's side), and what to compare on it."""

    size: int
    lmax: int
    fields: str = "T"
    n_channels: int = 9
    flat: bool = False
    masked: bool = False
    as_user: bool = False
    made_from: str | None = None
    healpy_iterations: tuple[int, ...] = ()


CASES = {
    "user": Case(1024, 2000, masked=True, as_user=True, made_from="1024"),
    "1024": Case(1024, 2048, healpy_iterations=(0, 3)),
    "2048": Case(2048, 4000),
    "masked": Case(2048, 4000, masked=True, made_from="2048"),
    "iqu": Case(2048, 4000, fields="TEB", made_from="2048"),
    "9-channels": Case(512, 1024),
    "90-channels": Case(512, 1024, n_channels=90),
    "flat-1M": Case(1000, 4000, flat=True),
    "flat-10M": Case(3200, 4000, flat=True),
}


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_gb: float
    output: str


def measure(*words: object) -> Cost:
    """Run Python with these arguments, and return its wall time and peak resident memory."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, words)], stdout=subprocess.PIPE, text=True
    )
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{' '.join(map(str, words))} ended with status {process.returncode}")
    return Cost(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, output)


def part(name: str, folder: Path, *words: object) -> Cost:
    return measure(PARTS, name, folder, *words)


def command(folder: Path, config: str, *options: str, cached: bool = False) -> Cost:
    if not cached:
        shutil.rmtree(folder / ".mdmc-cache", ignore_errors=True)
    shutil.rmtree(folder / f"{config}-result", ignore_errors=True)
    os.sync()  # so that the last run's writing is not charged to this one
    return measure("-m", "mdmc_sphere", "run", folder / f"{config}.toml", *options)


def show(label: str, seconds: float, bare: float, peak_gb: float | None, note: str = "") -> None:
    memory = "" if peak_gb is None else f"{peak_gb:.2f} GB"
    print(f"  {label:<28}{seconds:8.2f} s {seconds / bare:7.2f}x {memory:>9}  {note}", flush=True)


def shift(folder: Path, contender: str) -> str:
    return f"bandpowers move {float(part('shift', folder, contender).output):.2g} sigma"


def prepare(folder: Path) -> None:
    case = CASES[folder.name]
    if case.made_from:
        prepare(folder.with_name(case.made_from))
    if not (folder / "fast.toml").exists():
        part("prepare", folder, json.dumps(asdict(case)))


def run_case(name: str, case: Case, folder: Path, repeat: int, accuracy: bool) -> None:
    prepare(folder)
    runs, bare = [], []
    for _ in range(repeat):
        runs.append(command(folder, "fast", *([] if case.as_user else ["--no-report"])))
        bare.append(json.loads(part("bare", folder).output))
    best = min(runs, key=lambda cost: cost.seconds)
    needed, full = (min(each[key] for each in bare) for key in ("needed", "full"))
    summary = json.loads((folder / "fast-result" / "summary.json").read_text())
    stages = ", ".join(f"{k} {s:.1f}" for k, s in summary["provenance"]["seconds"].items())

    print(f"{name}: {case}")
    show("bare transforms, as needed", needed, needed, None)
    show("  every channel to lmax", full, needed, None)
    show("mdmc run", best.seconds, needed, best.peak_gb, stages)
    refit = command(folder, "refit", "--no-report", cached=True)
    show("  another model, from cache", refit.seconds, needed, refit.peak_gb)
    report = measure("-m", "mdmc_sphere", "report", folder / "fast-result")
    show("  mdmc report", report.seconds, needed, report.peak_gb)
    if accuracy or case.healpy_iterations:
        precise = command(folder, "precise", "--no-report")
        note = f"against it, mdmc run's {shift(folder, 'fast')}"
        show("  with precise = true", precise.seconds, needed, precise.peak_gb, note)
    for iterations in case.healpy_iterations:
        cost = part("healpy", folder, iterations)
        show(
            f"healpy ILC, iter={iterations}",
            cost.seconds,
            needed,
            cost.peak_gb,
            shift(folder, "healpy"),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--repeat", type=int, default=2)
    parser.add_argument("--accuracy", action="store_true", help="run precise = true in every case")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    seconds = min(measure("-m", "mdmc_sphere", "--help").seconds for _ in range(3))
    print(f"{os.cpu_count()} cores; mdmc --help takes {seconds:.2f} s")
    for name in arguments.cases or CASES:
        run_case(name, CASES[name], arguments.folder / name, arguments.repeat, arguments.accuracy)


if __name__ == "__main__":
    main()
