"""Plots of scores: a tuning curve, and solvers' accuracy against their time."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from mbs_model.results import plots_canvas as canvas

if TYPE_CHECKING:
    from mbs_model.results.comparison import Comparison
    from mbs_model.results.tuning import Tuning

SCORE_NAMES = {"cv": "held-out loss (CV)", "gcv": "GCV", "bic": "BIC"}
LOG_RATIO = 10  # scores that differ by more would hide their minimum on a linear scale
LEAST_EXCESS = 1e-14  # below it an excess is rounding, and the scale turns linear to reach 0


def plot_tuning(tuning: Tuning, ax: Any, style: dict[str, Any]) -> Any:
    ax, order = canvas.axes(ax), np.argsort(tuning.lams)
    shown = order[np.isfinite(tuning.scores[order])]
    scores, errors = tuning.scores[shown], tuning.errors
    if errors is not None:
        errors = np.nan_to_num(errors[shown], posinf=0.0)
    options = canvas.styled(style, marker="o", markersize=3, elinewidth=0.7)
    ax.errorbar(tuning.lams[shown], scores, errors, **options)
    for fit, name, dashes in ((tuning.best, "best", "--"), (tuning.one_se, "one_se", ":")):
        if fit is not None:
            ax.axvline(fit.lam, color="0.3", linestyle=dashes, label=f"{name}: λ = {fit.lam:.3g}")
    if tuning.lams.all():
        ax.set_xscale("log")
    elif tuning.lams.any():
        ax.set_xscale("symlog", linthresh=tuning.lams[tuning.lams > 0].min())
        ax.set_xlim(-tuning.lams[tuning.lams > 0].min() / 5, 2 * tuning.lams.max())
    if tuning.criterion != "bic" and len(scores) and 0 < LOG_RATIO * scores.min() < scores.max():
        ax.set_yscale("log")
    ax.set(xlabel="λ", ylabel=SCORE_NAMES[tuning.criterion])
    ax.legend()
    return ax


def plot_comparison(comparison: Comparison, ax: Any) -> Any:
    # In a figure of our own there is room for the legend where it hides no point.
    place = (
        {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "ncols": 2} if ax is None else {}
    )
    ax = canvas.axes(ax)
    for row, marker in zip(comparison, itertools.cycle("osD^vP*")):
        if row.seconds is None or row.excess is None:
            ax.plot([], [], " ", label=f"{row.solver} (no result)")
            continue
        name = row.solver if row.converged else f"{row.solver} (not converged)"
        look = {"fillstyle": "full" if row.converged else "none", "markersize": 8, "clip_on": False}
        ax.plot([row.seconds], [row.excess], marker, label=name, **look)
    excesses = [row.excess for row in comparison if row.excess is not None]
    ax.set_yscale("symlog", linthresh=LEAST_EXCESS)
    if excesses:
        ax.set_xscale("log")
        ax.set_ylim(10 * min(*excesses, -LEAST_EXCESS / 20), 10 * max(*excesses, 1e-7))
    ax.set(xlabel="seconds", ylabel="excess objective over the best")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small", framealpha=0.5, **place)
    return ax
