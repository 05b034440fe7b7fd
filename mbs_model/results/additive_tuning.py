"""The scores of an additive model's lams, and the fits that they pick."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.results.additive import AdditiveFit
from mbs_model.results.plots.scores import plot_tuning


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
        How smooth each row is: its multiple of REML's choice; or, for values that were given,
        their geometric mean.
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
        ax = plot_tuning(self.factors, self.scores, self.errors, self.criterion, picks, ax, style)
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
