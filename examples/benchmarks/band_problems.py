"""The rows of the coverage study: a truth, a kind of noise and a model for each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

SD = 0.3


class Noise(NamedTuple):
    """A way to draw y about η, given x and each row's precision; and mgcv's family for it."""

    draw: Callable
    family: str | None = "gaussian"
    weighted: bool = False


def shifted(law, tau, growth=0):
    """Noise whose quantile tau is 0, and whose spread grows along x by a factor 1 + growth."""

    def draw(rng, x, eta, w):
        return eta + (1 + growth * x[:, 0]) * (law.rvs(len(eta), rng) - law.ppf(tau))

    return Noise(draw, None)


NORMAL = Noise(lambda rng, x, eta, w: eta + rng.normal(0, SD / np.sqrt(w), len(eta)))
WEIGHTED = NORMAL._replace(weighted=True)
COUNTS = Noise(lambda rng, x, eta, w: rng.poisson(np.exp(eta)), "poisson")
SPREAD = Noise(lambda rng, x, eta, w: rng.negative_binomial(np.exp(eta) / 2, 1 / 3), "quasipoisson")
CLASSES = Noise(lambda rng, x, eta, w: rng.binomial(1, special.expit(eta)), "binomial")
HEAVY = shifted(stats.t(3, scale=SD), 0.5)

TRUTHS = {
    "smooth": lambda x: np.sin(2 * np.pi * x[:, 0]),
    "kinked": lambda x: np.interp(x[:, 0], [0, 0.3, 0.5, 0.8, 1], [0, 1.5, 0, 0, 1]),
    "stepped": lambda x: np.array([0, 1.5, 0.5, -0.5])[np.digitize(x[:, 0], [0.25, 0.5, 0.8])],
    "flat": lambda x: np.zeros(len(x)),
    "rising": lambda x: 2 * special.expit(12 * x[:, 0] - 6),
    "hinge": lambda x: 8 * np.maximum(x[:, 0] - 0.5, 0) ** 2,
    "raised": lambda x: 1.5 + np.sin(2 * np.pi * x[:, 0]),
    "surface": lambda x: np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]),
    "mixed": lambda x: TRUTHS["rising"](x) + x[:, 1] ** 2 * (1 + np.sin(3 * x[:, 2])) - 1,
    "additive": lambda x: TRUTHS["smooth"](x) + TRUTHS["kinked"](x[:, 1:]) + x[:, 2] ** 2,
}
PREDICTORS = {"surface": 2, "additive": 3, "mixed": 3}
FORMULAS = {
    "surface": "s(x0, x1, k = 60)",  # a thin plate: the penalty of Sobolev.total(2, 2, ell=2)
    "additive": " + ".join(f"s(x{axis}, k = 20, bs = 'cr')" for axis in range(3)),
    "mixed": "s(x0, k = 20, bs = 'cr') + s(x1, x2, k = 30)",
}
CURVE = "s(x0, k = 30, bs = 'cr')"


class Row(NamedTuple):
    name: str
    truth: str
    n: int
    model: Any
    noise: Noise = NORMAL
    formula: str | None = None  # mgcv's, if it is not the usual one

    @property
    def predictors(self):
        return PREDICTORS.get(self.truth, 1)

    def grid(self):
        if self.predictors == 1:
            return np.linspace(0.005, 0.995, 200)[:, None]
        return np.random.default_rng(0).uniform(0.02, 0.98, (200, self.predictors))

    def sample(self, seed):
        """x, y and the weights; and the generator, for new y."""
        rng = np.random.default_rng([seed, self.n])
        x = rng.random((self.n, self.predictors))
        weights = np.exp(3 * x[:, 0] - 1.5) if self.noise.weighted else np.ones(self.n)
        return x, self.noise.draw(rng, x, TRUTHS[self.truth](x), weights), weights, rng


def curve(order=2, ell=1, size=100, periodic=False, **options):
    return Model(Mesh.regular(size, (0, 1), periodic), Sobolev(order, ell), **options)


def term(ell, **options):
    """A curve as an `Additive`, whose choice of λ under these losses takes a tenth of the time."""
    line = Mesh.regular(30, (0, 1))
    return mbs.Additive(mbs.Smooth(0, line, Sobolev(2, ell)), **options)


def surface(penalty):
    return Model(Mesh.regular(12, (0, 1)), penalty)


def additive(*declared):
    return mbs.Additive(*(mbs.Smooth(axis, *declared) for axis in range(3)))


def mixed(ell, shape=(), isotropic=False, **options):
    """A curve plus a surface. ``shape`` binds both."""
    line = Mesh.regular(20, (0, 1)), Sobolev(2, ell)
    plane = Mesh.regular(7, (0, 1)), Sobolev.total(2, 2, ell, isotropic=isotropic)
    terms = mbs.Smooth(0, *line, constraints=shape), mbs.Smooth([1, 2], *plane, constraints=shape)
    return mbs.Additive(*terms, **options)


def plain_rows():
    """ℓ = 1 or 2, under a loss that is a likelihood."""
    for truth in ("smooth", "kinked", "stepped", "flat"):
        for n in (200, 2000):
            order = 1 if truth == "stepped" else 2
            yield from (Row(f"{truth}, ℓ = {e}", truth, n, curve(order, e)) for e in (1, 2))
    for ell in (1, 2):
        tail, ring = f", ℓ = {ell}", curve(2, ell, 40, periodic=True)
        yield Row("periodic" + tail, "smooth", 200, ring, formula="s(x0, k = 30, bs = 'cc')")
        yield Row("weights" + tail, "smooth", 200, curve(2, ell), WEIGHTED)
        yield Row("counts" + tail, "raised", 500, curve(2, ell, 40, loss=mbs.Poisson()), COUNTS)
        yield Row("classes" + tail, "smooth", 500, curve(2, ell, 40, loss=mbs.Logistic()), CLASSES)
        yield Row("surface" + tail, "surface", 500, surface(Sobolev.total(2, 2, ell)))
        declared = (Mesh.regular(30, (0, 1)), Sobolev(2)) if ell == 1 else ()
        yield Row("additive" + tail, "additive", 500, additive(*declared))
    axial = surface(Sobolev.axial(2, 2, 2))
    yield Row("surface, axial, ℓ = 2", "surface", 500, axial, formula="te(x0, x1, k = 7)")
    yield Row("classes, mixed, ℓ = 2", "mixed", 1000, mixed(2, loss=mbs.Logistic()), CLASSES)
    spread = mbs.Poisson(overdispersed=True)
    yield Row("overdispersed, ℓ = 2", "raised", 500, curve(2, 2, 40, loss=spread), SPREAD)


def other_rows():
    """Each departure from the normal model that `mbs_model.inference.scope` allows."""
    line, up, huber = Mesh.regular(30, (0, 1)), [mbs.Increasing()], mbs.Huber(0.4)
    yield Row("ℓ = 1.5", "kinked", 200, curve(2, 1.5, 30))
    yield Row("ℓ = 4", "smooth", 200, curve(2, 4, 30))
    yield Row("ℓ = ∞", "smooth", 200, curve(2, np.inf, 30))
    yield Row("ℓ = 1 plus ℓ = 2", "kinked", 200, Model(line, Sobolev(1) + Sobolev(2, 2, [0.01])))
    yield Row("ℓ = 1.5, mixed", "mixed", 500, mixed(1.5))
    yield Row("ℓ = 1.5, counts, mixed", "mixed", 500, mixed(1.5, loss=mbs.Poisson()), COUNTS)
    yield Row("isotropic, mixed", "mixed", 500, mixed(1, isotropic=True))
    rates = mixed(1, isotropic=True, loss=mbs.Poisson())
    yield Row("isotropic counts, mixed", "mixed", 500, rates, COUNTS)

    yield Row("Increasing", "rising", 200, curve(2, 1, 30, constraints=up))
    yield Row("Increasing steps", "hinge", 200, curve(1, 1, 30, constraints=up))
    yield Row("Convex", "hinge", 200, curve(2, 2, 30, constraints=[mbs.Convex()]))
    yield Row("Bounded", "hinge", 200, curve(2, 2, 30, constraints=[mbs.Bounded(0)]))
    yield Row("Increasing, mixed", "mixed", 500, mixed(2, up))
    yield Row("Increasing counts, mixed", "mixed", 500, mixed(2, up, loss=mbs.Poisson()), COUNTS)

    yield Row("Huber", "kinked", 200, term(1, loss=huber), HEAVY)
    yield Row("Huber, mixed", "mixed", 500, mixed(2, loss=huber), HEAVY)
    yield Row("Huber, Increasing, mixed", "mixed", 500, mixed(2, up, loss=huber), HEAVY)

    normal, upper = stats.norm(scale=SD), mbs.Quantile(0.9)
    yield Row("Absolute", "kinked", 200, term(1, loss=mbs.Absolute()), HEAVY)
    yield Row("Quantile(0.9)", "smooth", 200, term(2, loss=upper), shifted(normal, 0.9))
    fan = shifted(normal, 0.9, growth=3)
    yield Row("Quantile(0.9), fanning", "smooth", 500, curve(2, 1, 30, loss=upper), fan)
    lower, noise = mbs.Quantile(0.25), shifted(normal, 0.25)
    yield Row("Quantile(0.25), mixed", "mixed", 500, mixed(2, loss=lower), noise)
    yield Row("Quantile, Increasing, mixed", "mixed", 500, mixed(2, up, loss=lower), noise)


ROWS = [*plain_rows(), *other_rows()]
