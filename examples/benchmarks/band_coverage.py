"""How often nominal 95% bands hold the truth, beside those of mgcv's GAM with REML.

python examples/benchmarks/band_coverage.py [--samples 200] [--cache folder] [part of a row's name]

Every λ is chosen by the default. Each sample has new x, uniform on the unit cube, and new noise.
"Pointwise" is the share of a fixed grid at which the band holds the truth, and "whole" the share
of samples in which the simultaneous band holds all of it. "Part" is the pointwise coverage of a
curve's slope, or of an additive fit's terms. Widths are on the scale of η. "Given" counts the
samples in which a band was not refused; the other columns are means over those.
"""

import argparse
import tempfile
import warnings
import zlib
from pathlib import Path

import numpy as np
from accuracy_problems import rscript
from band_problems import CURVE, FORMULAS, ROWS, TRUTHS
from scipy import special

import mbs_model as mbs

SAMPLES, Z = 200, special.ndtri(0.975)

GAM = """
suppressMessages(library(mgcv))
data <- read.csv("{folder}/data.csv"); grid <- read.csv("{folder}/grid.csv")
ends <- if (grepl("'cc'", "{formula}")) list(x0 = c(0, 1))
for (train in split(data, data$sample)) {{
  fit <- {fitter}, y ~ {formula}, family = {family}, data = train, weights = w, knots = ends)
  band <- predict(fit, grid, se.fit = TRUE)
  cat(band$fit, band$se.fit, "\\n")
}}
"""


def holds(ends, values):
    slack = 1e-6  # a band that a constraint clips ends at the truth, to the solver's accuracy
    return (ends.lower - slack <= values) & (values <= ends.upper + slack)


def part_coverage(row, fit, x, grid):
    truth = TRUTHS[row.truth]
    if isinstance(row.model, mbs.Additive) and row.predictors > 1:
        held = []
        for term, declared in zip(fit.terms, row.model.terms, strict=True):
            alone = np.isin(np.arange(row.predictors), declared.columns)
            centred = truth(grid * alone) - truth(x * alone).mean()
            held.append(holds(term.interval(grid), centred))
        return np.mean(held)
    if row.predictors > 1 or getattr(row.model, "k", 1) == 0:
        return np.nan
    slope = (truth(grid + 1e-7) - truth(grid)) / 1e-7
    return holds(fit.interval(grid, derivative=1, link=True), slope).mean()


def fits(row, samples):
    for seed in range(samples):
        x, y, weights, _ = row.sample(seed)
        yield row.model.fit(x, y, weights=weights if row.noise.weighted else None)


def run_ours(row, samples):
    """For each sample with a band: its pointwise coverage, its width, and the other coverages."""
    grid, results = row.grid(), []
    truth = TRUTHS[row.truth](grid)
    for seed, fit in enumerate(fits(row, samples)):
        x, _, _, rng = row.sample(seed)
        try:
            band = fit.interval(grid, link=True)
        except mbs.SpecError:
            continue
        whole, predicted = fit.interval(grid, kind="simultaneous", link=True), np.nan
        if row.noise.family not in (None, "binomial"):
            new = row.noise.draw(rng, grid, truth, 1.0)
            predicted = holds(fit.interval(grid, kind="prediction"), new).mean()
        pointwise = holds(band, truth).mean(), np.mean(band.upper - band.lower)
        others = holds(whole, truth).all(), part_coverage(row, fit, x, grid), predicted
        results.append((*pointwise, *others))
    return results


def run_mgcv(row, samples, cache):
    """Its pointwise coverage and its width, on the same samples."""
    if row.noise.family is None:
        return np.nan, np.nan
    grid, names = row.grid(), [f"x{axis}" for axis in range(row.predictors)]
    table = np.vstack([np.column_stack([*row.sample(s)[:3], [s] * row.n]) for s in range(samples)])
    call = {"formula": row.formula or FORMULAS.get(row.truth, CURVE), "family": row.noise.family}
    # On normal noise bam maximises the same likelihood as gam, and is several times quicker.
    by_bam = call["family"] == "gaussian" or row.predictors > 1
    call["fitter"] = "bam(method = 'fREML'" if by_bam else "gam(method = 'REML'"
    saved = Path(cache, f"{zlib.crc32(table.tobytes() + repr(call).encode()):08x}.txt")
    if not saved.exists():
        with tempfile.TemporaryDirectory() as folder:
            for name, array, more in (("data", table, ["y", "w", "sample"]), ("grid", grid, [])):
                options = {"delimiter": ",", "header": ",".join(names + more), "comments": ""}
                np.savetxt(Path(folder, f"{name}.csv"), array, **options)
            text = rscript(GAM.format(folder=Path(folder).as_posix(), **call))
        if text is None:
            return np.nan, np.nan
        saved.write_text(text)
    fitted, errors = np.hsplit(np.loadtxt(saved, ndmin=2), 2)
    return np.mean(np.abs(fitted - TRUTHS[row.truth](grid)) <= Z * errors), 2 * Z * errors.mean()


def main(patterns=(), samples=SAMPLES, cache=None):
    print(f"{samples} samples a row, at a nominal 0.95\n")
    print(f"{'':28}    n  given  pointwise   mgcv  width/mgcv's  whole   part  prediction")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for row in ROWS:
            if patterns and not any(pattern in row.name for pattern in patterns):
                continue
            results = run_ours(row, samples)
            held, width, whole, part, predicted = np.mean(results or [[np.nan] * 5], axis=0)
            theirs, their_width = run_mgcv(row, samples, cache or folder)
            line = (
                f"{row.name:28}{row.n:5}{len(results):7}{held:11.3f}{theirs:7.3f}"
                f"{width / their_width:14.2f}{whole:7.3f}{part:7.3f}{predicted:12.3f}"
            )
            print(line.replace("nan", "  -"), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("patterns", nargs="*")
    parser.add_argument("--samples", type=int, default=SAMPLES)
    parser.add_argument("--cache", help="a folder in which to keep mgcv's bands")
    main(**vars(parser.parse_args()))
