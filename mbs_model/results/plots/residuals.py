"""Plots of residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.diagnostics.neighbours import order_by
from mbs_model.results.function import Function
from mbs_model.results.plots import canvas
from mbs_model.results.plots.view import View, thinned

BINS, BIN_ROWS = 30, 10  # of the line of local means
LAGS = 30


def plot_residuals(
    fitted: Array,
    residuals: Array,
    along: Sequence[tuple[Function, list[Array]]],
    ax: Any,
    style: dict[str, Any],
) -> Any:
    views = [
        (View(function, axis, None, 1), column)
        for function, columns in along
        for axis, column in enumerate(columns)
    ]
    ax = canvas.axes(ax, panels=len(views) + 2)
    first, *middle, last = canvas.split(ax, len(views) + 2, shared=False)
    _cloud(first, fitted, residuals, style)
    first.set(xlabel="fitted", ylabel="residual")
    for panel, (view, column) in zip(middle, views, strict=True):
        _cloud(panel, canvas.position(view, view.along[0], column), residuals, style)
        canvas.label(panel, view)
    if len(views) == 1:
        _correlogram(last, residuals[order_by([views[0][1]])], f"lag along {views[0][0].name(0)}")
    else:
        _correlogram(last, residuals, "lag in rows")
    return ax


def _cloud(ax: Any, x: Array, residuals: Array, style: dict[str, Any]) -> None:
    shown = thinned(len(x))
    canvas.scatter(ax, x[shown], residuals[shown], **style)
    ax.axhline(0, color="0.2", linewidth=0.8)
    bins = np.array_split(order_by([x]), int(np.clip(len(x) // BIN_ROWS, 1, BINS)))
    means = [[values[rows].mean() for rows in bins] for values in (x, residuals)]
    ax.plot(*means, label="local mean")


def _correlogram(ax: Any, residuals: Array, name: str) -> None:
    lags = np.arange(1, min(LAGS, len(residuals) // 3) + 1)
    products = np.array([residuals[lag:] @ residuals[:-lag] for lag in lags])
    ax.bar(lags, products / (residuals @ residuals or 1.0), width=0.6)
    bound = 1.96 / np.sqrt(len(residuals))
    ax.axhspan(-bound, bound, color="0.85", zorder=0)
    ax.set(xlabel=name, ylabel="correlation")
