"""The scores of a range of lam, and the fits that they pick."""

from dataclasses import dataclass
from typing import Any

from mbs_model._types import Array
from mbs_model.results.fit import Fit
from mbs_model.results.plots import scores as plots_scores


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The result of ``Model.tune``.

    Attributes
    ----------
    best : Fit
        The fit to all the data at the ``lam`` with the lowest score.
    one_se : Fit or None
        The smoothest fit whose score is within one standard error of that; None without folds.
    lams : ndarray
        Each ``lam`` that was tried.
    scores : ndarray
        The score of each.
    errors : ndarray or None
        The standard error of each score over the folds; None without folds.
    criterion : str
        ``"cv"``, ``"gcv"``, ``"bic"`` or ``"reml"``.
    """

    best: Fit
    one_se: Fit | None
    lams: Array
    scores: Array
    errors: Array | None
    criterion: str

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw each finite score against λ, with its standard error, and return the axes.

        ``style`` is passed to matplotlib's ``errorbar``.
        """
        picks = {"best": self.best.lam} | ({"one_se": self.one_se.lam} if self.one_se else {})
        curve = self.lams, self.scores, self.errors
        return plots_scores.plot_tuning(*curve, self.criterion, picks, ax, style)

    def __repr__(self) -> str:
        one_se = "" if self.one_se is None else f", one_se at lam={self.one_se.lam:.4g}"
        return (
            f"<Tuning by {self.criterion} over {len(self.lams)} values: best score "
            f"{self.scores.min():.6g} at lam={self.best.lam:.4g}{one_se}>"
        )
