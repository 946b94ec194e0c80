"""Repeat the five applications of Delabrouille, Cardoso & Patanchon on simulated skies.

    python scripts/validation/reproduce_paper.py --out paper-results

It prints the paper's tables with our numbers and the Cramer-Rao bound, redraws its figures, and
says which targets are met. Their limits are meant for the full 5,000 draws: with a few hundred,
chance alone can break them.
"""

from __future__ import annotations

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from paper_study.draws import Outcome, PaperStudy
from paper_study.figures import all_figures
from paper_study.findings import Findings
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from mdmc_sphere.threads import count_threads

DRAWS_PER_TASK = 25


def run_task(study: PaperStudy, indices: range) -> tuple[list[Outcome], float]:
    """Some draws, and the processor time that they took."""
    start = time.process_time()
    with threadpool_limits(1):
        return [study.run(index) for index in indices], time.process_time() - start


def run_draws(study: PaperStudy, n_draws: int, workers: int) -> tuple[list[Outcome], float]:
    indices = range(n_draws)
    tasks = [indices[first : first + DRAWS_PER_TASK] for first in indices[::DRAWS_PER_TASK]]
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        results = pool.map(run_task, [study] * len(tasks), tasks)
        done = list(track(results, "Drawing", len(tasks), console=Console(stderr=True)))
    return [each for outcomes, _ in done for each in outcomes], sum(seconds for _, seconds in done)


def report(findings: Findings, out: Path) -> None:
    """Print the tables and checks, and write them and the figures to `out`."""
    text = "\n\n".join(
        [*findings.tables(), "\n".join(["```", *map(str, findings.checks()), "```"])]
    )
    print(text)
    (out / "results.md").write_text(text + "\n", encoding="utf-8")
    for name, figure in all_figures(findings):
        figure.savefig(out / f"paper_{name}.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("paper-results"), help="for the figures")
    parser.add_argument("--draws", type=int, default=5000)
    parser.add_argument("--workers", type=int, default=count_threads(None))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--non-negative", action="store_true", help="hold powers at zero or above, as EM does"
    )
    options = parser.parse_args()
    if options.draws < 10 or options.workers < 1:
        parser.error("--draws must be 10 or more, and --workers 1 or more")
    options.out.mkdir(parents=True, exist_ok=True)

    start = time.perf_counter()
    study = PaperStudy(options.seed, allow_negative=not options.non_negative)
    outcomes, seconds = run_draws(study, options.draws, options.workers)
    report(Findings(study, outcomes), options.out)
    print(
        f"\n{options.draws} draws took {seconds / 60:.1f} minutes of processor time "
        f"({1e3 * seconds / options.draws:.0f} ms each). "
        f"With {options.workers} workers, the study took {(time.perf_counter() - start) / 60:.1f}."
    )


if __name__ == "__main__":
    main()
