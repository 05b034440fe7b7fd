"""Random models from the whole language: how many fail to converge, and how many claim to falsely.

Run ``python examples/benchmarks/reliability.py [count [first seed]]``. Each converged fit is
checked against a solver that shares no algorithm with it, so a false claim by either shows. Seeds
from `WIDER` on also draw combinations, weights, atoms, regions and operators.
"""

import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
from scipy import sparse

import mbs_model as mbs

TRIALS, WIDER = 2000, 10**6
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


def random_combination(rng, p):
    D, size = mbs.Derivative, 10 ** rng.uniform(-0.5, 1.3)
    if p == 1:
        wave, growth = D(2) + size**2 * D(0), D(1) - pick(rng, [-1, 1]) * size * D(0)
        return [
            pick(rng, [wave, wave, growth, D(2) + size * D(1), D(3) + size**2 * D(1), -2 * D(2)])
        ]
    along = [D(*row) for row in np.eye(p, dtype=int)]
    laplacian = sum(D(*row) for row in 2 * np.eye(p, dtype=int))
    return pick(rng, [[laplacian], [along[0] + along[1], *along[1:]], [laplacian, *along]])


def random_weight(rng):
    """Smooth, of many sizes; or zero in a strip, which may be wide."""
    centre, width, rate = rng.random(), pick(rng, [0.01, 0.03, 0.1]), pick(rng, [1, 3, 10])

    def first(x):
        return x if x.ndim == 1 else x[:, 0]

    return pick(
        rng,
        [lambda x: np.exp(rate * np.sin(9 * first(x))), lambda x: abs(first(x) - centre) > width],
    )


def widened(rng, term):
    """The term with some of: a combination, a weight and an atom."""
    orders = random_combination(rng, term.dimension) if rng.random() < 0.4 else term.orders
    weight = random_weight(rng) if rng.random() < 0.4 else None
    if rng.random() < 0.12:
        atom = pick(rng, [cp.neg, cp.pos, cp.huber, lambda t: cp.pos(cp.abs(t) - 1), cp.square])
        return mbs.Sobolev(orders, weight=weight, atom=atom)
    return mbs.Sobolev(orders, term.ell, isotropic=term.isotropic, weight=weight)


def random_region(rng, x):
    """All but a ball or a strip."""
    centre, radius, axes = rng.random(x.shape[1]), rng.uniform(0.1, 0.25), rng.integers(1, 3)

    def region(points):
        apart = np.reshape(points, (len(points), -1)) - centre
        return np.linalg.norm(apart[:, :axes], axis=1) > radius

    return region


def random_operator(rng, x):
    """Totals of neighbours, slopes with a few values, or dense rows; in any units."""
    n, order = len(x), np.argsort(x[:, 0])
    width = int(pick(rng, [2, 5, n // 6]))
    totals = sparse.diags_array(np.ones(width), offsets=range(width), shape=(n - width, n)).tocsr()
    slopes = sparse.vstack(
        [sparse.eye_array(n - 2, n, k=2) - sparse.eye_array(n - 2, n), totals[:3]]
    )
    matrix = pick(rng, [totals, totals[::width], slopes, rng.random((n // 2, n)) ** 8])
    matrix = sparse.csr_array(matrix)[:, np.argsort(order)]
    return matrix / abs(matrix).sum(axis=1).mean() * pick(rng, [1, 1, 0.01, 3])


def random_smooth(rng, p, may_bound=True, is_wider=False):
    """The arguments that `Model` and `Smooth` share."""
    size = int(rng.integers(6, {1: 80, 2: 11, 3: 7}[p]))
    meshes = [mbs.Mesh.regular(size)] * 2 + [mbs.Mesh.quantile(size)]
    meshes += [mbs.Mesh.regular(size, (0, 1), periodic=True)] + [mbs.Mesh.at_data()] * (p == 1)
    which, penalty = int(rng.integers(len(meshes))), random_term(rng, p)
    if rng.random() < 0.2:
        penalty += 10 ** rng.uniform(-3, 0) * random_term(rng, p)
    if is_wider:
        penalty = sum(widened(rng, term) for term in penalty.terms)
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


def widened_data(rng, data, smooths):
    """The data without the rows outside any region that is drawn; and perhaps an operator."""
    for columns, smooth in smooths:
        if rng.random() < 0.3:
            region = random_region(rng, data["x"][:, columns])
            smooth["mesh"], inside = smooth["mesh"].within(region), region(data["x"][:, columns])
            data = {name: None if own is None else own[inside] for name, own in data.items()}
    if rng.random() < 0.3 and len(data["y"]) > 12:
        operator = random_operator(rng, data["x"])
        means, weights = abs(operator) / abs(operator).sum(axis=1)[:, None], data["weights"]
        data |= {"operator": operator, "y": (means @ data["y"]).clip(max=data["y"].max())}
        data["weights"] = None if weights is None else means @ weights
    return data


def first_step(model):
    """A solver that shows at next to no cost whether the data determine a fit."""
    has_atom = "atom=" in repr(model)
    return mbs.CVXPY("clarabel", max_iter=1) if has_atom else mbs.InteriorPoint(max_iter=1)


def random_lam(rng, model, data):
    """From the range of the model's path, or a little beyond."""
    ends = np.log(model.path(**data, lams=2, solver=first_step(model)).lams)
    return np.exp(ends[1] + rng.uniform(-0.1, 1.1) * (ends[0] - ends[1]))


def random_model(rng, loss, is_wider):
    p = pick(rng, [1, 1, 1, 1, 2, 2, 3])
    data = dict(zip(("x", "y", "weights"), random_data(rng, p, loss), strict=True))
    smooth = random_smooth(rng, p, is_wider=is_wider)
    data = widened_data(rng, data, [(range(p), smooth)]) if is_wider else data
    model = mbs.Model(**smooth, loss=loss)
    return model, data | {"lam": random_lam(rng, model, data)}


def random_additive(rng, loss, is_wider):
    """Smooths of three columns, which may overlap, and other terms of three more."""
    x, y, weights = random_data(rng, 3, loss)
    x = np.column_stack([x, rng.normal(size=len(y)), rng.integers(0, [3, 8], (len(y), 2))])
    terms, lams, data = [], {}, {"x": x, "y": y, "weights": weights}
    for name in "abc"[: rng.integers(1, 4)]:
        columns = rng.permutation(3)[: pick(rng, [1, 1, 1, 2])].tolist()
        smooth = random_smooth(rng, len(columns), False, is_wider)
        if is_wider and name == "a":
            data = widened_data(rng, data, [(columns, smooth)])
        alone = data | {"x": data["x"][:, columns]}
        lams[name] = random_lam(rng, mbs.Model(**smooth, loss=loss), alone)
        terms.append(mbs.Smooth(columns, **smooth, name=name, by=3 if rng.random() < 0.1 else None))
    others = mbs.Linear(0), mbs.Linear(3), mbs.Factor(4), mbs.Factor(5, random=True, name="random")
    terms += [term for term in others if rng.random() < 0.35]
    lams |= {"random": 10 ** rng.uniform(-4, 0)} if others[-1] in terms else {}
    return mbs.Additive(*terms, loss=loss), data | {"lam": lams}


def random_problem(seed):
    """A model and the arguments of its fit. A quarter are additive."""
    rng = np.random.default_rng(seed)
    make = random_additive if seed % 4 == 3 else random_model
    while True:
        try:
            model, data = make(rng, random_loss(rng), seed >= WIDER)
            data["offset"] = rng.normal(0, 0.3, len(data["y"])) if rng.random() < 0.15 else None
            model.fit(**data, solver=first_step(model))
            return model, data
        except (mbs.SpecError, mbs.DataError):  # not a model, or not one that these data determine
            continue
        except mbs.SolverError:  # with an atom, even one step towards a lam may break down
            if seed < WIDER:
                raise


def check(model, data, fit):
    """The fit's excess over another solver's; None if that one does not converge."""
    other = "interior_point" if fit.method == "clarabel" else "clarabel"
    other = mbs.CVXPY("scs", max_iters=5000) if "atom=" in repr(model) else other
    try:
        theirs = model.fit(**data, solver=other)
    except mbs.SolverError:
        return None
    if not theirs.converged:
        return None
    y, weights = data["y"], data["weights"]
    saturated = np.average(model.loss.saturated(y), weights=weights)
    eta, offset = fit.predict(data["x"], link=True), data["offset"]
    eta = (data["operator"] @ eta if "operator" in data else eta) + (
        0 if offset is None else offset
    )
    ours = np.average(model.loss.value(y, eta), weights=weights)
    divisor = max(theirs.objective - saturated, 1e-4 * np.var(y))
    # The reported objective may not lie below the loss that the fit's own values have.
    apart = fit.objective - theirs.objective
    apart = abs(apart) if theirs.method != "scs" else max(apart, -apart - FALSE * divisor)
    excess = max(apart, ours - (fit.objective - saturated))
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
