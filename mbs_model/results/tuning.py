"""The scores of a range of lam, and the fits that they pick."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.results.fit import Fit
from mbs_model.results.plots import scores as plots_scores
from mbs_model.results.sum_fit import AdditiveFit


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


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveTuning:
    """The result of ``Additive.tune``.

    Attributes
    ----------
    best, one_se, scores, errors, criterion
        As in `Tuning`; the fits are `AdditiveFit`.
    lams : ndarray, of shape (tried, penalised terms)
        The values that were scored, a row for each score.
    factors : ndarray
        How smooth each row is: its multiple of REML's choice, or with one penalised term of the
        best λ. For values that were given, their geometric mean.
    """

    best: AdditiveFit
    one_se: AdditiveFit | None
    lams: Array
    factors: Array
    scores: Array
    errors: Array | None
    criterion: str

    def plot(self, *, ax: Any = None, **style: Any) -> Any:
        """Draw each finite score against `factors`, as `Tuning.plot` does, and return the axes."""
        fits = {"best": self.best} | ({"one_se": self.one_se} if self.one_se else {})
        picks = {name: self._factor(fit) for name, fit in fits.items()}
        curve = self.factors, self.scores, self.errors
        ax = plots_scores.plot_tuning(*curve, self.criterion, picks, ax, style)
        ax.set_xlabel("common factor of the terms' λ")
        return ax

    def _factor(self, fit: AdditiveFit) -> float:
        return float(self.factors[np.all(self.lams == [*fit.lams.values()], axis=1).argmax()])

    def __repr__(self) -> str:
        lams = ", ".join(f"{name}: {lam:.3g}" for name, lam in self.best.lams.items())
        return (
            f"<AdditiveTuning by {self.criterion} over {len(self.scores)} values: best score "
            f"{self.scores.min():.6g} at lam {lams:.200}>"
        )
