"""How near the truth ``Model.tune`` comes under each criterion.

Run ``python examples/benchmarks/criteria.py``. A fit's *regret* is its mean squared error against
the true curve, over the least such error of any lam on a fine, wide grid. The last row of each
block is the best lam of the default grid, which shows what the grid itself costs.
"""

import itertools

import accuracy_problems as signals
import numpy as np
import pandas as pd

import mbs_model as mbs

CRITERIA = {1: ("cv", "gcv", "bic"), 2: ("cv", "gcv", "bic", "reml")}  # for each ell
SIZES = 30, 100, 500, 5000
NOISES = 0.1, 0.5  # over the curve's standard deviation
SAMPLES = 4
KNOTS = 200
# Each curve, and the order of the penalty that a user would give it under ell = 1 and ell = 2.
CURVES = {
    "growth": (lambda t: np.exp(3 * t), 2, 2),
    "sine": (signals.sine, 3, 2),
    "kinks": (signals.kinks, 2, 2),
    "steps": (signals.steps, 1, 1),
    "HeaviSine": (signals.heavisine, 2, 2),
    "Doppler": (signals.doppler, 3, 3),
}


def regrets(model, curve, rows, noise, rng):
    """Each criterion's regret on one sample."""
    x = rng.uniform(size=rows)
    points = np.linspace(x.min(), x.max(), 1000)
    truth = curve(points)
    y = curve(x) + noise * curve(np.linspace(0, 1, 1000)).std() * rng.normal(size=rows)

    def error(fit):
        return np.mean((fit.predict(points) - truth) ** 2)

    errors = {name: error(model.tune(x, y, name).best) for name in CRITERIA[model.penalty.ell]}
    path = model.path(x, y)
    errors["grid"] = min(map(error, path))
    wide = model.path(x, y, np.geomspace(10 * path.lams[0], path.lams[-1] / 30, 90))
    least = min(*map(error, wide), *errors.values())
    return {name: value / least for name, value in errors.items()}


def measure():
    """One row for each sample and criterion."""
    rng, records = np.random.default_rng(0), []
    cases = itertools.product((1, 2), CURVES.values(), SIZES, NOISES, range(SAMPLES))
    for ell, (curve, *orders), rows, noise, _ in cases:
        model = mbs.Model(mbs.Mesh.regular(KNOTS), mbs.Sobolev(orders[ell - 1], ell))
        found = regrets(model, curve, rows, noise, rng)
        records += [(ell, name, rows, regret) for name, regret in found.items()]
    return pd.DataFrame(records, columns=["ell", "criterion", "n", "regret"])


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def main():
    results = measure()
    keys = ["ell", "criterion"]
    table = results.pivot_table("regret", keys, "n", geometric_mean, sort=False)
    groups = results.groupby(keys)["regret"]
    table["all"], table["worst"] = groups.agg(geometric_mean), groups.max()
    table["% above 2"] = groups.agg(lambda regret: 100 * (regret > 2).mean())
    print(f"Geometric mean of the regret, by n, over {groups.size().iloc[0]} samples a row\n")
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
