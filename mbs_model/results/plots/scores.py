"""The plot of a tuning curve."""

from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.results.plots import canvas

SCORE_NAMES = {"cv": "held-out loss (CV)", "gcv": "GCV", "bic": "BIC", "reml": "REML"}
LOG_RATIO = 10  # scores that differ by more would hide their minimum on a linear scale


def plot_tuning(
    lams: Array,
    scores: Array,
    errors: Array | None,
    criterion: str,
    picks: dict[str, float],
    ax: Any,
    style: dict[str, Any],
) -> Any:
    ax, order = canvas.axes(ax), np.argsort(lams)
    shown = order[np.isfinite(scores[order])]
    scores = scores[shown]
    if errors is not None:
        errors = np.nan_to_num(errors[shown], posinf=0.0)
    options = canvas.styled(style, marker="o", markersize=3, elinewidth=0.7)
    ax.errorbar(lams[shown], scores, errors, **options)
    for (name, lam), dashes in zip(picks.items(), ("--", ":"), strict=False):
        ax.axvline(lam, color="0.3", linestyle=dashes, label=f"{name}: λ = {lam:.3g}")
    if lams.all():
        ax.set_xscale("log")
    elif lams.any():
        ax.set_xscale("symlog", linthresh=lams[lams > 0].min())
        ax.set_xlim(-lams[lams > 0].min() / 5, 2 * lams.max())
    if criterion in ("cv", "gcv") and len(scores) and 0 < LOG_RATIO * scores.min() < scores.max():
        ax.set_yscale("log")
    ax.set(xlabel="λ", ylabel=SCORE_NAMES[criterion])
    ax.legend()
    return ax
