"""Losses as CVXPY expressions, scaled for a general solver."""

import math
from functools import singledispatch
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.spec.likelihoods import Gamma, Logistic, NegativeBinomial, Poisson, Tweedie
from mbs_model.spec.loss import (
    Absolute,
    BuiltInLoss,
    Huber,
    Loss,
    Quantile,
    Squared,
)


class Rows(NamedTuple):
    """The rows of a loss, with eta = start + unit * change."""

    change: Any
    start: Array
    unit: float
    y: Array
    weights: Array

    @property
    def error(self) -> Any:
        """(eta - y) / unit."""
        return self.change + (self.start - self.y) / self.unit


@singledispatch
def loss_atom(loss: Loss, rows: Rows) -> tuple[Any, list[Any]]:
    """The weighted sum of the loss, up to a constant, and the constraints that it needs.

    A loss with a kink has one, an equality whose dual is the loss's gradient in ``change``.
    """
    return rows.weights @ loss.atom(rows.y, rows.start + rows.unit * rows.change), []


@loss_atom.register
def _squared(loss: Squared, rows: Rows) -> tuple[Any, list[Any]]:
    return cp.sum_squares(cp.multiply(rows.weights**0.5 * rows.unit, rows.error)), []


@loss_atom.register
def _kinked(loss: Absolute | Quantile, rows: Rows) -> tuple[Any, list[Any]]:
    low, high = loss.slope_range(rows.y)
    above, below = (cp.Variable(len(rows.y), nonneg=True) for _ in range(2))
    return (rows.unit * rows.weights) @ (high * above - low * below), [rows.error == above - below]


@loss_atom.register
def _huber(loss: Huber, rows: Rows) -> tuple[Any, list[Any]]:
    return (rows.unit**2 * rows.weights) @ cp.huber(rows.error, loss.delta / rows.unit), []


@loss_atom.register
def _logistic(loss: Logistic, rows: Rows) -> tuple[Any, list[Any]]:
    change = rows.unit * rows.change
    return rows.weights @ cp.logistic(rows.start + change) - (rows.weights * rows.y) @ change, []


@loss_atom.register
def _poisson(loss: Poisson, rows: Rows) -> tuple[Any, list[Any]]:
    change, means = rows.unit * rows.change, rows.weights * loss.mean(rows.start)
    return means @ cp.exp(change) - (rows.weights * rows.y) @ change, []


@loss_atom.register
def _gamma(loss: Gamma, rows: Rows) -> tuple[Any, list[Any]]:
    change, ratios = rows.unit * rows.change, rows.y * loss.mean(-rows.start)
    return (rows.weights * ratios) @ cp.exp(-change) + rows.weights @ change, []


@loss_atom.register
def _negative_binomial(loss: NegativeBinomial, rows: Rows) -> tuple[Any, list[Any]]:
    assert loss.theta is not None
    change, trials = rows.unit * rows.change, rows.weights * (rows.y + loss.theta)
    log_odds = rows.start - math.log(loss.theta) + change
    return trials @ cp.logistic(log_odds) - (rows.weights * rows.y) @ change, []


@loss_atom.register
def _tweedie(loss: Tweedie, rows: Rows) -> tuple[Any, list[Any]]:
    assert loss.power is not None
    change, a, b = rows.unit * rows.change, 2 - loss.power, loss.power - 1
    total = (rows.weights * loss.mean(a * rows.start) / a) @ cp.exp(a * change)
    if len(positive := np.flatnonzero(rows.y)):
        amounts = rows.weights * rows.y * loss.mean(-b * rows.start) / b
        total += amounts[positive] @ cp.exp(-b * change[positive])
    return total, []


def loss_expression(loss: Loss, rows: Rows) -> Any:
    """`loss_atom` as one expression, with no constraints."""
    if not isinstance(loss, Absolute | Quantile):
        return loss_atom(loss, rows)[0]
    low, high = loss.slope_range(rows.y)
    return (rows.unit * rows.weights) @ cp.maximum(high * rows.error, low * rows.error)


def has_atom(problem: BlockProblem) -> bool:
    return isinstance(problem.loss, BuiltInLoss) or type(problem.loss).atom is not Loss.atom
