"""Run the studies of Ortiz and Simon, and write their figures and tables.

A full run rewrites docs/_paper, which docs/paper.md shows. Any other writes to build/paper.
"""

import argparse
import time
from pathlib import Path

import bivariate
import fits
import theory
import univariate
from harness import Run

ROOT = Path(__file__).resolve().parents[2]
STUDIES = {
    "fits": fits.run,
    "univariate": univariate.run,
    "bivariate": bivariate.run,
    "theory": theory.run,
}


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; default: all")
    parser.add_argument("--quick", action="store_true", help="two simulations of fewer sizes")
    parser.add_argument("--simulations", type=int, help="in place of each study's own number")
    parser.add_argument("--jobs", type=int, help="processes; default: 2, or 1 with --quick")
    parser.add_argument("--out", type=Path, help="the folder to write to")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study is named {min(unknown)}; choose from {', '.join(STUDIES)}")
    if options.simulations is not None and options.simulations < 2:
        parser.error("a standard error needs at least 2 simulations")
    if options.jobs == 0:
        parser.error("--jobs needs at least 1, or -1 for every core")
    return options


def main():
    options = parse()
    reduced = options.quick or options.simulations
    folder = options.out or ROOT / ("build/paper" if reduced else "docs/_paper")
    folder.mkdir(parents=True, exist_ok=True)
    jobs = options.jobs or (1 if options.quick else 2)
    run = Run(folder, options.quick, options.simulations, jobs)
    for name in options.studies or STUDIES:
        start = time.perf_counter()
        STUDIES[name](run)
        print(f"{name}: {time.perf_counter() - start:.0f} s, written to {folder}")


if __name__ == "__main__":
    main()
