"""Seeded data and meshes that several test files use."""

import numpy as np
from scipy.signal import lfilter

import mbs_model as mbs
from mbs_model.assembly.placing import Arguments, place


def uneven(size, seed=0):
    """Knots from 0 to 1 whose cells differ in width by up to a factor of four."""
    edges = np.cumsum(np.random.default_rng(seed).uniform(0.4, 1.6, size))
    return (edges - edges[0]) / (edges[-1] - edges[0])


def sample(rows=80, dimension=1, loss=None, seed=0):
    """Points in the unit cube, and a wave with a jump, with the noise that suits the loss."""
    generator = np.random.default_rng(seed)
    x = generator.uniform(size=(rows, dimension))
    eta = np.sin(5 * x[:, 0]) * np.cos(2 * x[:, 1:].sum(axis=1)) + (x[:, -1] > 0.6)
    if loss == mbs.Logistic():
        y = (generator.uniform(size=rows) < 1 / (1 + np.exp(0.5 - 2 * eta))).astype(float)
    elif loss == mbs.Poisson():
        y = generator.poisson(np.exp(eta + 0.5)).astype(float)
    elif isinstance(loss, mbs.Gamma | mbs.NegativeBinomial | mbs.Tweedie):
        y = draw(generator, loss, np.exp(eta + 0.5))
    else:
        y = eta + 0.3 * generator.normal(size=rows)
    return (x[:, 0] if dimension == 1 else x), y


def draw(generator, loss, mean):
    """With theta = 2, power = 1.5 and a dispersion of 0.5."""
    if isinstance(loss, mbs.Gamma):
        return generator.gamma(2, mean / 2)
    if isinstance(loss, mbs.NegativeBinomial):
        return 1.0 * generator.negative_binomial(2, 2 / (2 + mean))
    return generator.gamma(generator.poisson(4 * mean**0.5), mean**0.5 / 4)


def autoregressive(generator, shape, rho):
    """Of variance 1, along the last axis, and flattened."""
    noise = generator.normal(size=(*np.atleast_1d(shape)[:-1], np.atleast_1d(shape)[-1] + 100))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[..., 100:].ravel()


def gaussians(count, dimension=1):
    """A Basis of bumps, one at each node of an even mesh on the unit cube."""
    line = np.linspace(0, 1, count)
    centres = np.stack(np.meshgrid(*[line] * dimension), axis=-1).reshape(-1, dimension)

    def bumps(x):
        offsets = np.reshape(x, (len(x), 1, dimension)) - centres
        return np.exp(-0.5 * ((count - 1) ** 2) * (offsets**2).sum(axis=2))

    return mbs.Basis(bumps)


def able(model):
    """The names of the solvers that the manual says can take a model."""
    ells = {term.ell for term in model.penalty.terms}
    plain = not model.constraints and not isinstance(model.loss, mbs.Absolute | mbs.Quantile)
    is_qp = ells <= {1, 2, np.inf} and model.loss.of_residual
    is_qp &= not any(term.isotropic and term.ell != 2 for term in model.penalty.terms)
    plain &= all(term.atom is None for term in model.penalty.terms)
    can = {"admm": plain and ells == {1}, "direct": plain and ells == {2}, "osqp": is_qp}
    return [name for name in ("admm", "direct", "clarabel", "osqp", "scs") if can.get(name, True)]


def problem_of(model, x, y):
    """What the solvers see of a model on these data."""
    design, rows, *_ = place(model, Arguments(x, y))
    return design.pose(design.gather(rows)).problem
