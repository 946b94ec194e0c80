"""How the Fisher, profile and posterior errors of the paper's blind laws compare with the scatter.

Each figure is the rms, over skies and channels, of a law's error over its error bar.
"""

import argparse
import warnings

import numpy as np
from paper_study.draws import COMPONENTS, PaperStudy

import mdmc_sphere as mdmc


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--sampled", type=int, default=4, help="skies that give the widening")
    arguments, paper = parser.parse_args(), PaperStudy(0)
    warnings.simplefilter("ignore", mdmc.DataWarning)
    study, pulls, widenings = paper.studies["blind"], [], {"profile": [], "posterior": []}
    for index in range(arguments.skies):
        draw, fits = study.assess(index, paper.experiment.run(study.rng(index), 1))
        if draw.failure:
            continue
        found, error, true = np.stack([draw.values["T", "mixing", n] for n in COMPONENTS], axis=1)
        pulls.append((found - true) / np.where(error > 0, error, np.nan))
        for method, ratios in widenings.items() if index < arguments.sampled else ():
            options = {"samples": 300, "profile": method == "profile"}
            wider = mdmc.sample(fits["T"], model=study.models["T"], **options).mixing_error
            fisher = fits["T"].mixing_error
            ratios.append([wider[n][fisher[n] > 0] / fisher[n][fisher[n] > 0] for n in COMPONENTS])
            print(f"sky {index}, {method} / Fisher:", np.mean(ratios[-1], 1).round(2), flush=True)
        if (index + 1) % 25 == 0:
            rms = np.sqrt(np.nanmean(np.square(pulls), axis=(0, 2)))
            print(f"{len(pulls)} skies, {COMPONENTS}: Fisher {rms.round(2)}", end="")
            for method, ratios in widenings.items():
                print(f", {method} {(rms / np.mean(ratios, axis=(0, 2))).round(2)}", end="")
            print(flush=True)


if __name__ == "__main__":
    main()
