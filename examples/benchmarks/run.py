"""Run the benchmarks: all of them, or those named. Nothing else should run beside them.

python examples/benchmarks/run.py [name ...]
"""

import argparse
import importlib
import os
import platform

from harness import HEADER

# Each name, and the module that holds it.
BESIDE_PEERS = {
    "glmgen": "curves",
    "general_solvers": "curves",
    "many_rows": "curves",
    "whittaker": "curves",
    "losses": "curves",
    "tuning": "curves",
    "lines": "lines",
    "surfaces": "surfaces",
    "surface_tuning": "surfaces",
    "empty_cells": "surfaces",
    "image": "surfaces",
    "isotropic": "surfaces",
    "language_lines": "language",
    "language_surfaces": "language",
    "deblurring": "language",
    "sums": "waits",
    "compiled": "waits",
    "large_surfaces": "waits",
    "quantile_path": "waits",
}
ALONE = {"growth": "growth", "lines_growth": "lines", "estimator": "growth", "first_fit": "growth"}
ALONE |= {"language_growth": "language", "tenfold": "waits", "estimator_rows": "growth"}
SCRIPTS = (
    *("beyond_memory", "additive", "additive_tables", "accuracy", "accuracy_alarms", "criteria"),
    *("band_cost", "band_coverage", "calibration", "families", "lake", "reliability", "boosting"),
)


def main():
    known = [*BESIDE_PEERS, *ALONE, *SCRIPTS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(known))
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark is named {unknown.pop()}; choose from {', '.join(known)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    first_timed = next((name for name in names if name in BESIDE_PEERS), None)
    # The peak memory of a process never falls, so the benchmark that reads it goes first.
    for name in sorted(names, key=lambda name: name != "beyond_memory"):
        if name == first_timed:
            print(HEADER)
        module = importlib.import_module((BESIDE_PEERS | ALONE).get(name, name))
        getattr(module, "main" if name in SCRIPTS else name)()


if __name__ == "__main__":
    main()
