"""How often nominal 95% bands hold the truth, beside those of mgcv's GAM with REML.

python examples/benchmarks/band_coverage.py [--samples 200] [--cache folder] [part of a row's name]

Every λ is chosen by the default. Each sample has new x, uniform on the unit cube, and new noise.
"Pointwise" is the share of a fixed grid at which the band holds the truth, and "whole" the share
of samples in which the simultaneous band holds all of it. Widths are on the scale of η.
"""

import argparse
import tempfile
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from accuracy_problems import rscript
from scipy import special, stats

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

SAMPLES, SD, Z = 200, 0.3, special.ndtri(0.975)

GAM = """
suppressMessages(library(mgcv))
data <- read.csv("{folder}/data.csv"); grid <- read.csv("{folder}/grid.csv")
for (train in split(data, data$sample)) {{
  fit <- {fitter}, formula = y ~ {formula}, family = {family}, data = train, weights = w)
  band <- predict(fit, grid, se.fit = TRUE)
  cat(band$fit, band$se.fit, "\\n")
}}
"""


class Noise(NamedTuple):
    """A way to draw y about η, with a precision for each row, and mgcv's family for it."""

    draw: Callable
    family: str | None = "gaussian"
    weighted: bool = False


def shifted(law, tau):
    """Noise whose quantile tau is 0."""
    return Noise(lambda rng, eta, w: eta + law.rvs(len(eta), rng) - law.ppf(tau), None)


NORMAL = Noise(lambda rng, eta, w: eta + rng.normal(0, SD / np.sqrt(w), len(eta)))
WEIGHTED = NORMAL._replace(weighted=True)
COUNTS = Noise(lambda rng, eta, w: rng.poisson(np.exp(eta)), "poisson")
SPREAD = Noise(lambda rng, eta, w: rng.negative_binomial(np.exp(eta) / 2, 1 / 3), "quasipoisson")
CLASSES = Noise(lambda rng, eta, w: rng.binomial(1, special.expit(eta)), "binomial")
HEAVY = shifted(stats.t(3, scale=SD), 0.5)

TRUTHS = {
    "smooth": lambda x: np.sin(2 * np.pi * x[:, 0]),
    "kinked": lambda x: np.interp(x[:, 0], [0, 0.3, 0.5, 0.8, 1], [0, 1.5, 0, 0, 1]),
    "stepped": lambda x: np.array([0, 1.5, 0.5, -0.5])[np.digitize(x[:, 0], [0.25, 0.5, 0.8])],
    "flat": lambda x: np.zeros(len(x)),
    "rising": lambda x: 2 * special.expit(12 * x[:, 0] - 6),
    "raised": lambda x: 1.5 + np.sin(2 * np.pi * x[:, 0]),
    "surface": lambda x: np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]),
    "additive": lambda x: TRUTHS["smooth"](x) + TRUTHS["kinked"](x[:, 1:]) + x[:, 2] ** 2,
}
PREDICTORS = {"surface": 2, "additive": 3}
FORMULAS = {
    1: "s(x0, k = 30, bs = 'cr')",
    2: "te(x0, x1, k = 7)",
    3: " + ".join(f"s(x{axis}, k = 20, bs = 'cr')" for axis in range(3)),
}


class Row(NamedTuple):
    name: str
    truth: str
    n: int
    model: Any
    noise: Noise = NORMAL


def curve(order=2, ell=1, size=100, periodic=False, **options):
    return Model(Mesh.regular(size, (0, 1), periodic), Sobolev(order, ell), **options)


def rows():
    for truth in ("smooth", "kinked", "stepped", "flat"):
        for n in (200, 2000):
            order = 1 if truth == "stepped" else 2
            yield from (Row(f"{truth}, ℓ = {e}", truth, n, curve(order, e)) for e in (1, 2))
    for ell in (1, 2):
        tail = f", ℓ = {ell}"
        yield Row("periodic" + tail, "smooth", 200, curve(2, ell, 40, periodic=True))
        yield Row("weights" + tail, "smooth", 200, curve(2, ell), WEIGHTED)
        yield Row("counts" + tail, "raised", 500, curve(2, ell, 40, loss=mbs.Poisson()), COUNTS)
        yield Row("classes" + tail, "smooth", 500, curve(2, ell, 40, loss=mbs.Logistic()), CLASSES)
        surface = Model(Mesh.regular(12, (0, 1)), Sobolev.total(2, 2, ell))
        yield Row("surface" + tail, "surface", 500, surface)
        penalty = {"mesh": Mesh.regular(30, (0, 1)), "penalty": Sobolev(2, ell)}
        terms = [mbs.Smooth(axis, **(penalty if ell == 1 else {})) for axis in range(3)]
        yield Row("additive" + tail, "additive", 500, mbs.Additive(*terms))
    spread = mbs.Poisson(overdispersed=True)
    yield Row("overdispersed, ℓ = 2", "raised", 500, curve(2, 2, 40, loss=spread), SPREAD)
    yield Row("ℓ = 1.5", "kinked", 200, curve(2, 1.5, 30))
    yield Row("ℓ = ∞", "smooth", 200, curve(2, np.inf, 30))
    yield Row("Increasing", "rising", 200, curve(2, 1, 30, constraints=[mbs.Increasing()]))
    yield Row("Huber, t noise", "smooth", 200, curve(2, 2, 30, loss=mbs.Huber(0.4)), HEAVY)
    yield Row("Absolute, t noise", "kinked", 200, curve(2, 1, 30, loss=mbs.Absolute()), HEAVY)
    upper = curve(2, 2, 30, loss=mbs.Quantile(0.9))
    yield Row("Quantile(0.9)", "smooth", 200, upper, shifted(stats.norm(scale=SD), 0.9))


def grid_of(row):
    p = PREDICTORS.get(row.truth, 1)
    if p == 1:
        return np.linspace(0.005, 0.995, 200)[:, None]
    return np.random.default_rng(0).uniform(0.02, 0.98, (200, p))


def sample(row, seed):
    rng = np.random.default_rng([seed, row.n])
    x = rng.random((row.n, PREDICTORS.get(row.truth, 1)))
    weights = np.exp(3 * x[:, 0] - 1.5) if row.noise.weighted else np.ones(row.n)
    return x, row.noise.draw(rng, TRUTHS[row.truth](x), weights), weights, rng


def run_ours(row, samples):
    """The means of: pointwise coverage, width, and simultaneous, slope and prediction coverage."""
    grid, results = grid_of(row), []
    truth = TRUTHS[row.truth](grid)
    slope = (TRUTHS[row.truth](grid + 1e-7) - truth) / 1e-7

    def holds(ends, values):
        return (ends.lower <= values) & (values <= ends.upper)

    for seed in range(samples):
        x, y, weights, rng = sample(row, seed)
        fit = row.model.fit(x, y, weights=weights if row.noise.weighted else None)
        band, whole = (
            fit.interval(grid, kind=k, link=True) for k in ("confidence", "simultaneous")
        )
        rising = predicted = np.nan
        if grid.shape[1] == 1 and row.model.k:
            rising = holds(fit.interval(grid, derivative=1, link=True), slope).mean()
        if row.noise.family not in (None, "binomial"):
            new = row.noise.draw(rng, truth, 1.0)
            predicted = holds(fit.interval(grid, kind="prediction"), new).mean()
        width = np.mean(band.upper - band.lower)
        results.append(
            (holds(band, truth).mean(), width, holds(whole, truth).all(), rising, predicted)
        )
    return np.mean(results, axis=0)


def run_mgcv(row, samples, cache):
    """Its pointwise coverage and its width, on the same samples."""
    if row.noise.family is None:
        return np.nan, np.nan
    grid = grid_of(row)
    names = [f"x{axis}" for axis in range(grid.shape[1])]
    table = np.vstack([np.column_stack([*sample(row, s)[:3], [s] * row.n]) for s in range(samples)])
    call = {"formula": FORMULAS[grid.shape[1]], "family": row.noise.family}
    # On normal noise bam maximises the same likelihood as gam, and is several times quicker.
    call["fitter"] = (
        "bam(method = 'fREML'" if call["family"] == "gaussian" else "gam(method = 'REML'"
    )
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
    print(f"{'':22}    n  pointwise  mgcv  width/mgcv's  whole  slope  prediction  seconds")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for row in rows():
            if patterns and not any(pattern in row.name for pattern in patterns):
                continue
            start = time.process_time()
            held, width, whole, slope, predicted = run_ours(row, samples)
            theirs, their_width = run_mgcv(row, samples, cache or folder)
            line = (
                f"{row.name:22}{row.n:5}{held:11.3f}{theirs:6.3f}{width / their_width:14.2f}"
                f"{whole:7.3f}{slope:7.3f}{predicted:12.3f}{time.process_time() - start:9.0f}"
            )
            print(line.replace("nan", "  -"), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("patterns", nargs="*")
    parser.add_argument("--samples", type=int, default=SAMPLES)
    parser.add_argument("--cache", help="a folder in which to keep mgcv's bands")
    main(**vars(parser.parse_args()))
