"""The plot of a tuning curve."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mbs_model.results.plots import canvas

if TYPE_CHECKING:
    from mbs_model.results.tuning import Tuning

SCORE_NAMES = {"cv": "held-out loss (CV)", "gcv": "GCV", "bic": "BIC"}
LOG_RATIO = 10  # scores that differ by more would hide their minimum on a linear scale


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
