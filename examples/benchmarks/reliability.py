"""Random models from the whole language: how many fail to converge, and how many claim to falsely.

Run ``python examples/benchmarks/reliability.py [count [first seed]]``. Each converged fit is
checked against a solver that shares no algorithm with it, so a false claim by either shows.
"""

import sys
import warnings
from collections import Counter

import numpy as np

import mbs_model as mbs

TRIALS = 2000
ELLS = 1, 1, 1, 2, 2, np.inf, 1.01, 1.2, 1.5, 3, 10
FALSE = 1e-4  # an excess that converged=True must never go with


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_loss(rng):
    quantile, huber = mbs.Quantile(pick(rng, [0.05, 0.3, 0.8])), mbs.Huber(pick(rng, [0.02, 0.5]))
    return pick(
        rng, [mbs.Squared()] * 4 + [mbs.Absolute(), quantile, huber, mbs.Logistic(), mbs.Poisson()]
    )


def random_term(rng, p):
    order, ell = int(rng.integers(1, 5 if p == 1 else 3)), pick(rng, ELLS)
    if p == 1:
        return mbs.Sobolev(order * (rng.random() > 0.03), ell)
    isotropic = bool(rng.random() < 0.35)
    if rng.random() < 0.25:
        return mbs.Sobolev.bounded_variation(p, ell, isotropic=isotropic)
    return pick(rng, [mbs.Sobolev.axial, mbs.Sobolev.total])(order, p, ell, isotropic=isotropic)


def random_smooth(rng, p, may_bound=True):
    """The arguments that `Model` and `Smooth` share."""
    size = int(rng.integers(6, {1: 80, 2: 11, 3: 7}[p]))
    meshes = [mbs.Mesh.regular(size)] * 2 + [mbs.Mesh.quantile(size)]
    meshes += [mbs.Mesh.regular(size, (0, 1), periodic=True)] + [mbs.Mesh.at_data()] * (p == 1)
    which, penalty = int(rng.integers(len(meshes))), random_term(rng, p)
    if rng.random() < 0.2:
        penalty += 10 ** rng.uniform(-3, 0) * random_term(rng, p)
    shapes = [mbs.Increasing(), mbs.Decreasing(), mbs.Convex(), mbs.Concave()] * (which != 3)
    shapes += [mbs.Bounded(-0.3, 0.8), mbs.Bounded(0.1)] * may_bound
    count = pick(rng, [0, 0, 0, 0, 1, 1, 2]) if shapes else 0
    constraints = [pick(rng, shapes) for _ in range(count)]
    kind = "auto" if constraints else pick(rng, ["auto", "auto", "local", "spline"])
    return {"mesh": meshes[which], "penalty": penalty, "interpolation": kind} | {
        "constraints": constraints,
        "rescale": bool(rng.random() < 0.5),
    }


def random_data(rng, p, loss):
    n = int(pick(rng, [25, 60, 150, 400]))
    x = rng.random((n, p)) ** pick(rng, [1, 1, 2])
    x = np.floor(x * 20) / 20 if rng.random() < 0.15 else x
    eta = np.sin(rng.uniform(1, 9) * x[:, 0]) + (x[:, -1] > rng.random()) * rng.normal()
    if loss == mbs.Logistic():
        y = rng.random(n) < 1 / (1 + np.exp(-eta))
    elif loss == mbs.Poisson():
        y = rng.poisson(np.exp(eta + rng.uniform(-1, 3)))
    else:
        y = eta + pick(rng, [1e-3, 0.1, 0.3, 1]) * rng.standard_t(pick(rng, [2, 50]), n)
    return x, y.astype(float), rng.uniform(0.1, 3, n) if rng.random() < 0.3 else None


def random_lam(rng, model, x, y, weights):
    """From the range of the model's path, or a little beyond."""
    ends = np.log(model.path(x, y, 2, weights=weights, solver=ONE_STEP).lams)
    return np.exp(ends[1] + rng.uniform(-0.1, 1.1) * (ends[0] - ends[1]))


def random_model(rng, loss):
    p = pick(rng, [1, 1, 1, 1, 2, 2, 3])
    x, y, weights = random_data(rng, p, loss)
    model = mbs.Model(**random_smooth(rng, p), loss=loss)
    return model, {"x": x, "y": y, "weights": weights, "lam": random_lam(rng, model, x, y, weights)}


def random_additive(rng, loss):
    """Smooths of three columns, which may overlap, and other terms of three more."""
    x, y, weights = random_data(rng, 3, loss)
    x = np.column_stack([x, rng.normal(size=len(y)), rng.integers(0, [3, 8], (len(y), 2))])
    terms, lams = [], {}
    for name in "abc"[: rng.integers(1, 4)]:
        columns = rng.permutation(3)[: pick(rng, [1, 1, 1, 2])].tolist()
        smooth = random_smooth(rng, len(columns), may_bound=False)
        lams[name] = random_lam(rng, mbs.Model(**smooth, loss=loss), x[:, columns], y, weights)
        terms.append(mbs.Smooth(columns, **smooth, name=name, by=3 if rng.random() < 0.1 else None))
    others = mbs.Linear(0), mbs.Linear(3), mbs.Factor(4), mbs.Factor(5, random=True, name="random")
    terms += [term for term in others if rng.random() < 0.35]
    lams |= {"random": 10 ** rng.uniform(-4, 0)} if others[-1] in terms else {}
    return mbs.Additive(*terms, loss=loss), {"x": x, "y": y, "weights": weights, "lam": lams}


def random_problem(seed):
    """A model and the arguments of its fit. A quarter are additive."""
    rng = np.random.default_rng(seed)
    make = random_additive if seed % 4 == 3 else random_model
    while True:
        try:
            model, data = make(rng, random_loss(rng))
            data["offset"] = rng.normal(0, 0.3, len(data["y"])) if rng.random() < 0.15 else None
            model.fit(**data, solver=ONE_STEP)
            return model, data
        except (mbs.SpecError, mbs.DataError):  # not a model, or not one that these data determine
            continue


ONE_STEP = mbs.InteriorPoint(max_iter=1)


def check(model, data, fit):
    """The fit's excess over another solver's; None if that one does not converge."""
    other = "interior_point" if fit.method == "clarabel" else "clarabel"
    try:
        theirs = model.fit(**data, solver=other)
    except mbs.SolverError:
        return None
    if not theirs.converged:
        return None
    y, weights = data["y"], data["weights"]
    saturated = np.average(model.loss.saturated(y), weights=weights)
    eta = fit.predict(data["x"], link=True, offset=data["offset"])
    ours = np.average(model.loss.value(y, eta), weights=weights)
    divisor = max(theirs.objective - saturated, 1e-4 * np.var(y))
    # The reported objective may not lie below the loss that the fit's own values have.
    excess = max(abs(fit.objective - theirs.objective), ours - (fit.objective - saturated))
    return excess / divisor


def main(count=TRIALS, first=0):
    tally, methods, worst = Counter(), Counter(), 0.0
    warnings.simplefilter("ignore")
    for seed in range(int(first), int(first) + int(count)):
        model, data = random_problem(seed)
        try:
            fit = model.fit(**data)
        except mbs.SolverError:
            fit = None
        if fit is None or not fit.converged:
            outcome = "not converged"
        elif (excess := check(model, data, fit)) is None:
            outcome = "converged; the other solver did not"
        else:
            outcome, worst = (
                "FALSELY CONVERGED" if excess > FALSE else "confirmed",
                max(worst, excess),
            )
        tally[outcome] += 1
        methods[fit and fit.method] += 1
        tally["with no proven gap"] += bool(fit and fit.converged and fit.gap is None)
        if outcome in ("not converged", "FALSELY CONVERGED"):
            print(f"seed {seed}: {outcome}: {model!r:.200}", flush=True)
    print(f"{dict(tally)}\nlargest excess {worst:.1e}; methods {dict(methods)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
