"""The mathematics, written plainly and densely, sharing no code with the library.

A mesh is given as ``axes`` (the knots of each axis) and ``periods`` (None on an ordinary axis).
Values f are flattened in C order. From a model this module reads only its public fields.
"""

import functools
import itertools
import math

import numpy as np
from scipy import special
from scipy.interpolate import BSpline, make_interp_spline

import mbs_model as mbs

TIE = 1e-9
LOG_LINKS = mbs.Poisson, mbs.Gamma, mbs.NegativeBinomial, mbs.Tweedie
FLOOR = 1e-4  # the divisor of an excess is at least this share of the best constant's loss


def knot(knots, period, index):
    """Knot ``index``, which on a periodic axis may be any integer."""
    turns, place = divmod(index, len(knots))
    return knots[place] + turns * period if period else knots[index]


def window(knots, period, x, k, rising=False):
    """The k + 1 knots that interpolate at x, nearest first: their indices and offsets from x."""
    size = len(knots)
    if period:
        x = knots[0] + (x - knots[0]) % period
    cell = max(c for c in range(size if period else size - 1) if knots[c] <= x)
    width = knot(knots, period, cell + 1) - knots[cell]
    if k == 0:
        candidates = [cell, cell + 1]
    else:
        start = cell - cell % k if rising else cell - (k - 1) // 2
        start = start if period else min(max(start, 0), size - k - 1)
        candidates = list(range(start, start + k + 1))

    def nearer(a, b):
        lead = abs(knot(knots, period, a) - x) - abs(knot(knots, period, b) - x)
        return a - b if abs(lead) <= TIE * width else lead

    ranked = sorted(candidates, key=functools.cmp_to_key(nearer))[: k + 1]
    return [i % size for i in ranked], np.array([knot(knots, period, i) - x for i in ranked])


def _polynomial_row(axes, periods, point, k, kind, derivative):
    """Solve the Vandermonde system on the chosen nodes, in powers of the offset from x."""
    windows = [
        window(*axis, k, rising=kind == "rising") for axis in zip(axes, periods, point, strict=True)
    ]
    ranks = list(itertools.product(range(k + 1), repeat=len(axes)))
    if kind == "local":
        ranks = [rank for rank in ranks if sum(rank) <= k]
    row = np.zeros([len(knots) for knots in axes])
    if derivative not in ranks:
        return row.ravel()
    units = np.array([np.abs(offsets).max() or 1.0 for _, offsets in windows])
    nodes = np.array([[w[1][r] for w, r in zip(windows, rank, strict=True)] for rank in ranks])
    vandermonde = np.prod((nodes / units)[:, None] ** np.array(ranks), axis=2)
    weights = np.linalg.inv(vandermonde)[ranks.index(derivative)]
    weights *= np.prod(special.factorial(derivative) / units ** np.array(derivative))
    for rank, weight in zip(ranks, weights, strict=True):
        row[tuple(w[0][r] for w, r in zip(windows, rank, strict=True))] += weight
    return row.ravel()


def cardinal_splines(knots, period, k):
    """SciPy's interpolating spline of each unit vector."""
    identity = np.eye(len(knots))
    if not period:
        return make_interp_spline(knots, identity, k)
    if k % 2:
        closed = np.append(knots, knots[0] + period)
        return make_interp_spline(closed, np.vstack([identity, identity[0]]), k, bc_type="periodic")
    # For even k SciPy joins its pieces at the midpoints and at the first knot, which is a seam.
    # Here they join at the midpoints alone.
    around = np.array([knot(knots, period, i) for i in range(-k - 1, len(knots) + k + 1)])
    joins, wrapped = (around[1:] + around[:-1]) / 2, np.vstack([identity, identity[:k]])
    at_knots = BSpline(joins, wrapped, k, extrapolate="periodic")(knots)
    return BSpline(joins, wrapped @ np.linalg.inv(at_knots), k, extrapolate="periodic")


def nodes(axes):
    """Every node, a row each."""
    return np.array(list(itertools.product(*axes)))


def interpolation(axes, periods, x, k, kind, derivative=None):
    """O; or the matrix that gives a derivative of the interpolant."""
    points = np.asarray(x, float).reshape(len(x), -1)
    derivative = tuple(derivative or (0,) * len(axes))
    if isinstance(kind, mbs.Basis):
        at_x, at_nodes = (kind.fn(p[:, 0] if len(axes) == 1 else p) for p in (points, nodes(axes)))
        return at_x @ np.linalg.inv(at_nodes)
    if kind != "spline" or k == 0:
        return np.array([_polynomial_row(axes, periods, p, k, kind, derivative) for p in points])
    factors = []
    for knots, period, column, order in zip(axes, periods, points.T, derivative, strict=True):
        column = knots[0] + (column - knots[0]) % period if period else column
        factors.append(cardinal_splines(knots, period, k)(column, order))
    return np.array([functools.reduce(np.kron, rows) for rows in zip(*factors, strict=True)])


def _axis_differences(knots, period, order):
    size = len(knots)
    at = functools.partial(knot, knots, period)
    matrix, weights = np.eye(size), np.gradient(knots)
    if period:
        weights = np.array([(at(i + 1) - at(i - 1)) / 2 for i in range(size)])
    for q in range(1, order + 1):
        weights = np.array([(at(i + q) - at(i)) / q for i in range(size if period else size - q)])
        delta = np.roll(matrix, -1, axis=0) - matrix if period else np.diff(matrix, axis=0)
        matrix = delta / weights[:, None]
    return matrix, weights


def differences(axes, periods, orders, rescale=False):
    """D and v of a multi-index."""
    parts = []
    for knots, period, order in zip(axes, periods, orders, strict=True):
        length = (period or np.ptp(knots)) if rescale else 1.0
        parts.append(_axis_differences(knots / length, period and period / length, order))
    return tuple(functools.reduce(np.kron, factors) for factors in zip(*parts, strict=True))


class _Combination(dict):
    """Coefficients by multi-index, with just enough algebra to read a Derivative's repr."""

    def __rmul__(self, factor):
        return _Combination({orders: factor * c for orders, c in self.items()})

    def __neg__(self):
        return -1 * self

    def __add__(self, other):
        return _Combination(self | other)

    def __sub__(self, other):
        return self + -other


def parts(entry):
    if isinstance(entry, tuple):
        return {entry: 1.0}
    return eval(repr(entry), {"Derivative": lambda *orders: _Combination({orders: 1.0})})


def reach(entry):
    return tuple(np.max(list(parts(entry)), axis=0))


def places(knots, period, order):
    """Where the rows of D[order] stand, not wrapped."""
    rows = range(len(knots) if period else len(knots) - order)
    return np.array([np.mean([knot(knots, period, i + j) for j in range(order + 1)]) for i in rows])


def combination(axes, periods, entry, rescale=False):
    """D and v of any entry of a penalty, and the points at which its rows stand."""
    most, matrix, points = reach(entry), 0, []
    for orders, coefficient in parts(entry).items():
        factors = []
        for knots, period, q, r in zip(axes, periods, orders, most, strict=True):
            old, new = places(knots, period, q), places(knots, period, r)
            carry = np.array(
                [np.interp(new, old, unit, period=period) for unit in np.eye(len(old))]
            )
            carry = carry.T if q < r else np.eye(len(old))
            factors.append(carry @ _axis_differences(knots, period, q)[0])
        matrix = matrix + coefficient * functools.reduce(np.kron, factors)
    for knots, period, r, q in zip(axes, periods, most, max(parts(entry), key=sum), strict=True):
        matrix = matrix * (period or np.ptp(knots)) ** (q * rescale)
        at = places(knots, period, r)
        points.append(np.where(at < knots[0] + (period or np.inf), at, at - (period or 0)))
    return matrix, differences(axes, periods, most, rescale)[1], nodes(points)


def lies_within(kept, periods, orders):
    """For each row of a multi-index, whether kept cells hold all of the box that it spans."""
    sizes = [n + (not period) for n, period in zip(kept.shape, periods, strict=True)]
    rows = [n if p else n - q for n, p, q in zip(sizes, periods, orders, strict=True)]

    def is_kept(cell):
        cell = [c % n if p else c for c, n, p in zip(cell, kept.shape, periods, strict=True)]
        return all(0 <= c < n for c, n in zip(cell, kept.shape, strict=True)) and kept[tuple(cell)]

    def holds(corner):
        beside = [[c] if q else [c - 1, c] for c, q in zip(corner, orders, strict=True)]
        return any(map(is_kept, itertools.product(*beside)))

    return np.array(
        [
            all(holds(np.add(row, step)) for step in np.ndindex(*np.maximum(orders, 1)))
            for row in np.ndindex(*rows)
        ]
    )


def kept_cells(fit):
    """The cells at whose centres a fit has a value."""
    mesh = fit.mesh
    centres = [places(*axis, 1) for axis in zip(mesh.axes, mesh.periods, strict=True)]
    return ~np.isnan(fit.predict(nodes(centres))).reshape([*map(len, centres)])


def losses(loss, y, eta):
    """L(y, eta), row by row."""
    r = y - eta
    match loss:
        case mbs.Squared():
            return r**2
        case mbs.Absolute():
            return np.abs(r)
        case mbs.Quantile(tau=tau):
            return np.maximum(tau * r, (tau - 1) * r)
        case mbs.Huber(delta=delta):
            return np.where(np.abs(r) <= delta, r**2, 2 * delta * np.abs(r) - delta**2)
        case mbs.Logistic():
            return np.logaddexp(0, eta) - y * eta
        case mbs.Poisson():
            return np.exp(eta) - y * eta
        case mbs.Gamma():
            return y * np.exp(-eta) + eta
        case mbs.NegativeBinomial(theta):
            return (y + theta) * np.log(theta + np.exp(eta)) - y * eta
        case mbs.Tweedie(p):
            return np.exp((2 - p) * eta) / (2 - p) - y * np.exp((1 - p) * eta) / (1 - p)
    raise NotImplementedError(loss)


def perfect_losses(loss, y):
    """The infimum of L(y, eta) over eta."""
    if loss == mbs.Logistic():
        return special.entr(y) + special.entr(1 - y)
    if isinstance(loss, LOG_LINKS):
        return losses(loss, y, np.log(np.maximum(y, 1e-300)))
    return np.zeros_like(y)


def convex_losses(cp, loss, y, eta):
    r = y - eta
    match loss:
        case mbs.Squared():
            return cp.square(r)
        case mbs.Absolute():
            return cp.abs(r)
        case mbs.Quantile(tau=tau):
            return cp.maximum(tau * r, (tau - 1) * r)
        case mbs.Huber(delta=delta):
            return cp.huber(r, delta)
        case mbs.Logistic():
            return cp.logistic(eta) - cp.multiply(y, eta)
        case mbs.Poisson():
            return cp.exp(eta) - cp.multiply(y, eta)
        case mbs.Gamma():
            return cp.multiply(y, cp.exp(-eta)) + eta
        case mbs.NegativeBinomial(theta):
            log_sum = np.log(theta) + cp.logistic(eta - np.log(theta))
            return cp.multiply(y + theta, log_sum) - cp.multiply(y, eta)
        case mbs.Tweedie(p):
            return cp.exp((2 - p) * eta) / (2 - p) + cp.multiply(y / (p - 1), cp.exp((1 - p) * eta))
    raise NotImplementedError(loss)


class Problem:
    """A model and its data on an explicit mesh. ``kept`` marks the cells of its region.

    A row of the penalty that is not paid is a row of zeros, and NaN in the values counts as 0.
    """

    def __init__(self, model, mesh, x, y, weights=None, operator=None, kept=None):
        self.kept = kept
        self.model, self.axes, self.periods = model, mesh.axes, mesh.periods
        self.y = np.asarray(y, float)
        weights = np.ones(len(y)) if weights is None else np.asarray(weights, float)
        self.weights = weights / weights.sum()
        self.kind = model.interpolation
        if self.kind == "auto":
            self.kind = "spline" if model.constraints else "tensor"
        self.design = interpolation(self.axes, self.periods, x, model.k, self.kind)
        self.design = self.design if operator is None else operator @ self.design
        self.blocks = [
            [
                (c, *self._rows(term, entry))
                for entry, c in zip(term.orders, term.scales, strict=True)
            ]
            for term in model.penalty.terms
        ]

    def _rows(self, term, entry):
        d, v, points = combination(self.axes, self.periods, entry, self.model.rescale)
        w = np.ones(len(v))
        if term.weight is not None:
            w = w * term.weight(points[:, 0] if len(self.axes) == 1 else points)
        if self.kept is not None:
            w = w * lies_within(self.kept, self.periods, reach(entry))
        return d * (w if term.ell == math.inf else w > 0)[:, None], v * w

    def penalty(self, values):
        f, total = np.nan_to_num(np.ravel(values)), 0.0
        for term, blocks in zip(self.model.penalty.terms, self.blocks, strict=True):
            if term.atom is not None:
                total += sum(c * v @ term.atom(d @ f).value for c, d, v in blocks)
            elif term.isotropic:
                lengths = np.linalg.norm([rows @ f for rows in self._by_node(term, blocks)], axis=0)
                total += lengths.max() if term.ell == math.inf else np.sum(lengths**term.ell)
            elif term.ell == math.inf:
                total += max(c * np.abs(d @ f).max() for c, d, _ in blocks)
            else:
                total += sum(c * v @ np.abs(d @ f) ** term.ell for c, d, v in blocks)
        return total

    def _by_node(self, term, blocks):
        """For each multi-index, a scaled row for every node: the one that starts there, or 0."""
        for orders, (c, d, v) in zip(term.orders, blocks, strict=True):
            axes = zip(self.axes, self.periods, reach(orders), strict=True)
            place = functools.reduce(
                np.kron, [np.eye(len(a), len(a) - (0 if p else q)) for a, p, q in axes]
            )
            yield place @ (
                c * d if term.ell == math.inf else (c * v[:, None]) ** (1 / term.ell) * d
            )

    def loss(self, values):
        return self.weights @ losses(
            self.model.loss, self.y, self.design @ np.nan_to_num(np.ravel(values))
        )

    def objective(self, values, lam):
        return self.loss(values) + lam * self.penalty(values)

    def divisor(self, optimum):
        """What turns a difference of objectives into an excess."""
        loss, mean = self.model.loss, self.weights @ self.y
        if isinstance(loss, (mbs.Logistic, *LOG_LINKS)):
            levels = [np.log(mean) if isinstance(loss, LOG_LINKS) else special.logit(mean)]
        else:
            levels = [mean, *self.y]  # exact, but for Huber's loss, where it is near enough
        constant = min(self.weights @ losses(loss, self.y, level) for level in levels)
        perfect = self.weights @ perfect_losses(loss, self.y)
        return max(optimum - perfect, FLOOR * (constant - perfect))

    def _coefficients(self, axis, order):
        """From values to the B-spline coefficients of a derivative along one axis."""
        knots, period, k = self.axes[axis], self.periods[axis], self.model.k
        if k <= 1:
            return _axis_differences(knots, period, order)[0]
        spline = cardinal_splines(knots, period, k)
        spline = spline.derivative(order) if order else spline
        return spline.c[: len(spline.t) - spline.k - 1]

    def cone(self):
        """Pairs (A, b) that say A f >= b: the shapes, as signs of B-spline coefficients."""
        signs = {mbs.Increasing: (1, 1), mbs.Decreasing: (1, -1)}
        signs |= {mbs.Convex: (2, 1), mbs.Concave: (2, -1)}
        for constraint in self.model.constraints:
            order, sign = signs.get(type(constraint), (0, None))
            orders = [order * (a == getattr(constraint, "axis", 0)) for a in range(len(self.axes))]
            rows = functools.reduce(np.kron, map(self._coefficients, itertools.count(), orders))
            if self.kept is not None:
                rows = rows[lies_within(self.kept, self.periods, orders)]
            if order:
                yield sign * rows / np.abs(rows).max(axis=1, keepdims=True), 0.0
                continue
            if constraint.lower is not None:
                yield rows, constraint.lower
            if constraint.upper is not None:
                yield -rows, -constraint.upper

    def convex_penalty(self, f, lam):
        """lam times the penalty of a CVXPY variable."""
        import cvxpy as cp

        total = 0
        for term, blocks in zip(self.model.penalty.terms, self.blocks, strict=True):
            ell = term.ell
            if term.atom is not None:
                total += sum((lam * c * v) @ term.atom(d @ f) for c, d, v in blocks)
                continue
            if term.isotropic:
                factor = lam if ell == math.inf else lam ** (1 / ell)
                table = cp.vstack([(factor * rows) @ f for rows in self._by_node(term, blocks)])
                lengths = cp.norm(table, 2, axis=0)
                total += cp.max(lengths) if ell == math.inf else cp.sum(lengths**ell)
                continue
            if ell == math.inf:
                total += cp.norm_inf(np.vstack([lam * c * d for c, d, _ in blocks]) @ f)
                continue
            z = np.vstack([(lam * c * v[:, None]) ** (1 / ell) * d for c, d, v in blocks]) @ f
            total += cp.sum_squares(z) if ell == 2 else cp.sum(cp.abs(z) ** ell)
        return total

    def solve(self, lam, extra=lambda f: []):
        """The minimiser. ``extra`` maps the variable f to further constraints."""
        import warnings

        import cvxpy as cp

        f = cp.Variable(self.design.shape[1])
        total = self.weights @ convex_losses(cp, self.model.loss, self.y, self.design @ f)
        total += self.convex_penalty(f, lam)
        constraints = [rows @ f >= limit for rows, limit in self.cone()] + extra(f)
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # Clarabel often ends just short of 1e-12
            cp.Problem(cp.Minimize(total), constraints).solve(
                "CLARABEL", accept_unknown=True, **tight
            )
        return f.value

    def hat_trace(self, lam):
        """For squared loss and ell = 2, the trace of the hat matrix."""
        gram = self.design.T @ (self.weights[:, None] * self.design)
        rough = sum(c * d.T @ (v[:, None] * d) for blocks in self.blocks for c, d, v in blocks)
        live = np.ix_(*[np.diag(gram + rough) > 0] * 2)
        return np.trace(np.linalg.solve((gram + lam * rough)[live], gram[live]))
