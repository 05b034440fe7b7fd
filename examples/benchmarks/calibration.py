"""Whether tests, standard errors and bands are right, for each family and noise, beside mgcv.

python examples/benchmarks/calibration.py [--samples 200] [--cache folder] [part of a row's name]

There are 600 rows, in order of time and in 60 clusters of 10. Only a curve in time has an effect.
Beside it the model has null terms in covariates that are white, slow (autoregressive at 0.9) or
constant within a cluster. The noise is independent, autoregressive at 0.6, or correlated at 0.3
within a cluster; a Gaussian copula gives it each family's distribution. Every λ and parameter is
estimated. mgcv's `bam` is given the true ρ, or a random intercept for the clusters.
"""

import argparse
import itertools
import tempfile
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy_problems import rscript
from scipy import special, stats
from scipy.signal import lfilter

import mbs_model as mbs

SAMPLES, ROWS, SIZE, RHO, SHARED, TRIALS = 200, 600, 10, 0.6, 0.3, 20


def autoregressive(rng, rho):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=ROWS + 200))[200:]


def covariates():
    rng, table = np.random.default_rng(0), {"t": np.arange(ROWS), "id": np.arange(ROWS) // SIZE}
    for use in ("", "_curve", "_level"):
        table[f"white{use}"], table[f"slow{use}"] = rng.normal(size=ROWS), autoregressive(rng, 0.9)
        table[f"cluster{use}"] = rng.normal(size=ROWS // SIZE).repeat(SIZE)
    for name, column in table.items():
        if name.endswith(("_curve", "_level")):
            shares = (stats.rankdata(column) - 0.5) / ROWS
            table[name] = shares if name.endswith("_curve") else (4 * shares).astype(int)
    return pd.DataFrame(table | {"random": rng.integers(12, size=ROWS)})


TABLE = covariates()
TRUTH = 0.5 + 0.7 * np.sin(2 * np.pi * TABLE.t.to_numpy() / ROWS)
SLOPES = "white", "slow", "cluster"


def tweedie(levels, mean, power=1.5, dispersion=1.5):
    """By the quantile of the number of amounts, and then by that of their sum."""
    counts = stats.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    number = counts.ppf(levels)
    within = (levels - counts.cdf(number - 1)) / counts.pmf(number)
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    return (number > 0) * stats.gamma.ppf(within, shape * np.maximum(number, 1), scale=scale)


def proportions(levels, eta):
    chance = special.expit(eta)
    return stats.betabinom.ppf(levels, TRIALS, 9 * chance, 9 * (1 - chance)) / TRIALS


# The loss, mgcv's family, and y from uniform levels and eta.
FAMILIES = {
    "Squared": (mbs.Squared(), "gaussian", lambda u, eta: eta + 0.6 * special.ndtri(u)),
    "Logistic": (mbs.Logistic(), "binomial", lambda u, eta: 1.0 * (u > special.expit(-eta))),
    "Poisson": (mbs.Poisson(), "poisson", lambda u, eta: stats.poisson.ppf(u, np.exp(eta))),
    "Logistic, overdispersed": (mbs.Logistic(overdispersed=True), "quasibinomial", proportions),
    "Poisson, overdispersed": (
        mbs.Poisson(overdispersed=True),
        "quasipoisson",
        lambda u, eta: stats.nbinom.ppf(u, np.exp(eta), 0.5),
    ),
    "Gamma": (mbs.Gamma(), "Gamma('log')", lambda u, eta: np.exp(eta) * stats.gamma.ppf(u, 2) / 2),
    "NegativeBinomial": (
        mbs.NegativeBinomial(),
        "nb()",
        lambda u, eta: stats.nbinom.ppf(u, 2, 2 / (2 + np.exp(eta))),
    ),
    "Tweedie": (mbs.Tweedie(), "tw()", lambda u, eta: tweedie(u, np.exp(eta))),
}
# The declaration, a draw of standard normal noise, and the covariate that suffers most from it.
NOISES = {
    "independent": ("independent", lambda rng: rng.normal(size=ROWS), "white"),
    "AR1": (mbs.AR1("t"), lambda rng: autoregressive(rng, RHO), "slow"),
    "Clusters": (
        mbs.Clusters("id"),
        lambda rng: (
            SHARED**0.5 * rng.normal(size=ROWS // SIZE).repeat(SIZE)
            + (1 - SHARED) ** 0.5 * rng.normal(size=ROWS)
        ),
        "cluster",
    ),
}

BAM = """
suppressMessages(library(mgcv))
data <- read.csv("{folder}/table.csv"); ys <- as.matrix(read.csv("{folder}/y.csv", header = FALSE))
for (name in c("id", "random", "{kind}_level")) data[[name]] <- factor(data[[name]])
for (row in seq_len(nrow(ys))) {{
  data$y <- ys[row, ]
  fit <- suppressWarnings(bam(
    y ~ s(t) + s({kind}_curve) + s(random, bs = "re") + white + slow + cluster +
      {kind}_level {more},
    family = {family}, data = data, weights = rep({trials}, nrow(data)), discrete = TRUE,
    rho = {rho}
  ))
  table <- summary(fit)
  band <- predict(fit, data, se.fit = TRUE, exclude = "s(id)")
  cat(table$p.table[2:4, c(4, 1, 2)], table$s.table[2:3, 4], table$pTerms.pv[4],
      band$fit, band$se.fit, "\\n")
}}
"""


def sample(family, noise, seed):
    rng = np.random.default_rng([seed, zlib.crc32((family + noise).encode())])
    return FAMILIES[family][2](special.ndtr(NOISES[noise][1](rng)), TRUTH)


def trials(family):
    return TRIALS if family == "Logistic, overdispersed" else 1


def run_ours(family, noise, ell, samples):
    """A row for each sample: the slopes' p-values, estimates and errors; then the others."""
    declared, _, kind = NOISES[noise]
    penalty = None if ell == 2 else mbs.Sobolev(2)
    mesh = None if ell == 2 else mbs.Mesh.regular(40)
    model = mbs.Additive(
        *(mbs.Smooth(name, mesh, penalty) for name in ("t", f"{kind}_curve")),
        mbs.Factor("random", random=True),
        *map(mbs.Linear, SLOPES),
        mbs.Factor(f"{kind}_level"),
        loss=FAMILIES[family][0],
        noise=declared,
    )
    later, results = TABLE.assign(t=(TABLE.t + ROWS // 3) % ROWS), []
    change = TRUTH[later.t] - TRUTH
    for seed in range(samples):
        fit = model.fit(TABLE, sample(family, noise, seed), weights=np.full(ROWS, trials(family)))
        slopes = [fit.terms[name] for name in SLOPES]
        band, contrast = fit.interval(TABLE, link=True), fit.contrast(later, TABLE)
        results.append(
            [term.p_value for term in slopes]
            + [term.coefficients[0] for term in slopes]
            + [term.standard_errors[0] for term in slopes]
            + [fit.terms[at].p_value for at in (1, 2, -1)]
            + [np.mean((band.lower <= TRUTH) & (band.upper >= TRUTH))]
            + [np.mean((contrast.lower <= change) & (change <= contrast.upper))]
        )
    return np.array(results, float)


def run_mgcv(family, noise, samples, cache):
    ys = np.array([sample(family, noise, seed) for seed in range(samples)])
    fields = {"family": FAMILIES[family][1], "kind": NOISES[noise][2], "trials": trials(family)}
    fields |= {"rho": RHO * (noise == "AR1"), "more": "+ s(id, bs = 're')" * (noise == "Clusters")}
    saved = Path(cache, f"{zlib.crc32(ys.tobytes() + repr(fields).encode()):08x}.txt")
    if not saved.exists():
        with tempfile.TemporaryDirectory() as folder:
            TABLE.to_csv(Path(folder, "table.csv"))
            np.savetxt(Path(folder, "y.csv"), ys, delimiter=",")
            text = rscript(BAM.format(folder=Path(folder).as_posix(), **fields))
        if text is None:
            return None
        saved.write_text(text)
    first, fitted, errors = np.hsplit(np.loadtxt(saved, ndmin=2), [12, 12 + ROWS])
    held = np.mean(np.abs(fitted - TRUTH) <= special.ndtri(0.975) * errors, axis=1)
    return np.column_stack([first, held, np.nan * held])


def line(name, results):
    rejected = 100 * np.mean(results[:, [0, 1, 2, 9, 10, 11]] < 0.05, axis=0)
    ratios = np.sqrt(np.mean(results[:, 6:9] ** 2, axis=0)) / results[:, 3:6].std(axis=0, ddof=1)
    cells = [f"{share:7.1f}" for share in rejected] + [f"{ratio:7.2f}" for ratio in ratios]
    cells += [f"{share:9.3f}" for share in results[:, 12:].mean(axis=0)]
    return f"{name:46}{''.join(cells)}".replace("nan", "  -")


def main(patterns=(), samples=SAMPLES, cache=None, fitters=("2", "1", "mgcv")):
    print(f"{samples} samples a row{'':30}{'% rejected at 5%':>28}{'s.e. / spread':>28}   coverage")
    names = *SLOPES, "smooth", "random", "factor", *SLOPES
    print(f"{'':46}{''.join(f'{name[:6]:>7}' for name in names)}     band contrast")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for family, noise, fitter in itertools.product(FAMILIES, NOISES, fitters):
            name = f"{family}, {noise}, {fitter if fitter == 'mgcv' else f'ℓ = {fitter}'}"
            if patterns and not any(pattern in name for pattern in patterns):
                continue
            if fitter != "mgcv":
                print(line(name, run_ours(family, noise, int(fitter), samples)), flush=True)
            elif (theirs := run_mgcv(family, noise, samples, cache or folder)) is not None:
                print(line(name, theirs), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("patterns", nargs="*")
    parser.add_argument("--samples", type=int, default=SAMPLES)
    parser.add_argument("--cache", help="a folder in which to keep mgcv's results")
    main(**vars(parser.parse_args()))
