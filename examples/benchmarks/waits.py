"""The largest jobs: sums of ell = 1 terms, tuned surfaces, many levels, and our CVXPY problem."""

from functools import partial

import cvxpy as cp
import numpy as np
from additive import NEW_ROWS, SHARP, SMOOTH, sample
from by_hand import by_hand, matrices_of, theirs
from harness import Run, curve_data, fitting, once, report, surface_data, three_lams, timed
from scipy import sparse

import mbs_model as mbs

BESIDE = "Clarabel by hand"


def eight_terms(order, loss=None):
    """A sum of eight terms of 200 knots, on 5,000 rows: the model, x and y."""
    x, y = (part[:-NEW_ROWS] for part in sample(SHARP + SMOOTH[:4], 5000, 1.0, 0))
    terms = [mbs.Smooth(j, mbs.Mesh.regular(200), mbs.Sobolev(order)) for j in range(8)]
    if loss is None:
        return mbs.Additive(*terms), x, y
    return mbs.Additive(*terms, loss=loss), x, np.random.default_rng(0).poisson(np.exp(y / 6))


def matrices_of_sum(model, x, lams):
    """The design, and the differences with each term's lam inside."""
    each = [matrices_of(mbs.Model(t.mesh, t.penalty), x[:, j]) for j, t in enumerate(model.terms)]
    weighted = [lam * stacked for lam, (_, stacked) in zip(lams.values(), each, strict=True)]
    return sparse.hstack([rows for rows, _ in each], "csr"), sparse.block_diag(weighted, "csr")


def with_loss(loss, rows, stacked, lam):
    """The objective by hand, for a loss that has no Gram form. It is scaled as in `by_hand`."""
    f, scale = cp.Variable(rows.shape[1]), rows.shape[1]
    total = scale * loss(rows @ f) / rows.shape[0] + cp.norm1(scale * lam * stacked @ f)
    cp.Problem(cp.Minimize(total)).solve("CLARABEL")
    return total.value / scale


def sums():
    for order in (1, 2):
        model, x, y = eight_terms(order)
        seconds, fit = timed(partial(model.fit, x, y))
        hand, name = theirs(*matrices_of_sum(model, x, fit.lams), y, [1.0], timed), f"order {order}"
        ours = fitting(model, x, y, fit.lams, "auto")
        report(f"8 terms of 200 knots, {name}", BESIDE, 15, [(ours, hand)])
        report("  every lam chosen", "that one solve", 3, [(Run(seconds, fit.objective), hand)])
    model, x, y = eight_terms(2, mbs.Poisson())
    seconds, fit = timed(partial(model.fit, x, y))
    matrices = matrices_of_sum(model, x, fit.lams)
    hand = Run(*once(partial(with_loss, lambda eta: cp.sum(cp.exp(eta)) - y @ eta, *matrices, 1)))
    low = min(hand.objectives, fit.objective) - 1  # these objectives are negative
    ours, hand = fitting(model, x, y, fit.lams, "auto"), Run(hand.seconds, hand.objectives - low)
    report("the same, Poisson", BESIDE, 15, [(Run(ours.seconds, ours.objectives - low), hand)])
    report("  every lam chosen", "that one solve", 3, [(Run(seconds, fit.objective - low), hand)])


def compiled():
    for name, model, (x, y, truth) in (
        ("m = 1000, order 2", mbs.Model(mbs.Mesh.regular(1000), mbs.Sobolev(2)), curve_data(10**5)),
        ("m = 200, order 1", mbs.Model(mbs.Mesh.regular(200), mbs.Sobolev(1)), curve_data(10**4)),
        (
            "64^2, axial(1, 2)",
            mbs.Model(mbs.Mesh.regular(64), mbs.Sobolev.axial(1, 2)),
            surface_data(10**5, 2),
        ),
    ):
        matrices = matrices_of(model, x)
        pairs = [
            (fitting(model, x, y, lam, "clarabel"), theirs(*matrices, y, [lam], timed))
            for lam in three_lams(model, x, y, truth)
        ]
        report(f"solver='clarabel', {name}", BESIDE, 0.75, pairs)
    for order in (1, 2):
        model, x, y = eight_terms(order)
        lams = model.fit(x, y).lams
        hand = theirs(*matrices_of_sum(model, x, lams), y, [1.0], timed)
        pair = fitting(model, x, y, lams, "clarabel"), hand
        report(f"solver='clarabel', 8 terms, order {order}", BESIDE, 0.75, [pair])


def large_surfaces():
    """The last figure is the error against the truth, over the least on a path of 50 lams."""
    mesh, (x, y, truth) = mbs.Mesh.regular(128), surface_data(10**5, 2)

    def error(fit):
        return np.sqrt(np.mean((fit.predict(x) - truth) ** 2))

    for name, penalty, target in (
        ("axial(1, 2)", mbs.Sobolev.axial(1, 2), 1),
        ("bounded_variation(2)", mbs.Sobolev.bounded_variation(2), 1),
        ("total(2, 2)", mbs.Sobolev.total(2, 2), 2),
    ):
        model = mbs.Model(mesh, penalty, 0)
        seconds, fit = timed(partial(model.fit, x, y))
        matrices = matrices_of(model, x)
        by_hand(*(own[:9] for own in matrices), y[:9], fit.lam)  # warm-up
        pair = Run(seconds, fit.objective), theirs(*matrices, y, [fit.lam], once)
        report(f"lam chosen, 128^2, {name}", "one solve by hand", target, [pair])
        least = min(map(error, model.path(x, y, fit.lam * np.geomspace(3, 1 / 3, 9))))
        print(f"    error over the least nearby: {error(fit) / least:.3f}", flush=True)
    model = mbs.Model(mesh, mbs.Sobolev.total(2, 2, ell=2), 0)
    print(f"{'lam chosen, 128^2, ell = 2':<68}{timed(partial(model.fit, x, y))[0]:>9.4f}s")


def quantile_path():
    x, y, _ = curve_data(10**4)
    for order in (1, 2):
        model = mbs.Model(mbs.Mesh.regular(200), mbs.Sobolev(order), loss=mbs.Quantile(0.9))
        lams, matrices = model.path(x, y, 20).lams, matrices_of(model, x)
        seconds, path = timed(partial(model.path, x, y, lams))
        assert all(fit.converged for fit in path)

        def pinball(eta):
            return cp.sum(cp.abs(y - eta) / 2 + 0.4 * (y - eta))

        hand = once(lambda m=matrices, lams=lams: [with_loss(pinball, *m, lam) for lam in lams])
        pair = Run(seconds, [fit.objective for fit in path]), Run(*hand)
        report(f"quantile path, n = 1e4, m = 200, order {order}", BESIDE, 40, [pair])


def by_level(levels, penalty, shared=True):
    """A call that fits a curve of 100 rows for each level, with lam chosen."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.random(100 * levels), np.arange(100 * levels) % levels])
    y = np.sin(6 * x[:, 0] + np.tile(rng.normal(size=levels), 100)) + rng.normal(0, 0.3, len(x))
    curves = mbs.Smooth(0, penalty=penalty, by=mbs.Factor(1), shared=shared)
    return partial(mbs.Additive(curves, mbs.Factor(1)).fit, x, y)


def spline(knots, order=3):
    """A call that fits a path of a spline with ell = 1, on 50 rows for each knot."""
    mesh = mbs.Mesh.regular(knots)
    model = mbs.Model(mesh, mbs.Sobolev(order), order - 1, interpolation="spline")
    return partial(model.path, *curve_data(50 * knots)[:2], 20)


def tenfold():
    """The time at ten times the size should be at most 15 times as long."""
    for name, call, size in (
        ("levels of by, 30 and 300", partial(by_level, penalty=mbs.Sobolev(2, ell=2)), 30),
        ("  a lam for each", partial(by_level, penalty=mbs.Sobolev(2, ell=2), shared=False), 30),
        ("  ell = 1", partial(by_level, penalty=mbs.Sobolev(2)), 30),
        ("knots of an ell = 1 spline, 500 and 5000", spline, 500),
        ("  of order 4", partial(spline, order=4), 500),
    ):
        small, large = (timed(call(times * size))[0] for times in (1, 10))
        print(f"{name:<44}{small:>9.3f}s{large:>9.3f}s{large / small:>8.1f}x", flush=True)
