"""One function of a fit, in the form that is drawn."""

from dataclasses import replace

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.results.estimate import Estimate
from mbs_model.results.evaluation import eta_estimates, smooth_estimates
from mbs_model.results.intervals import Band, Interval


class Curve:
    """The fit of a `Model`; or one ``level`` of a term, with the ``label`` of its vertical axis."""

    def __init__(
        self, estimate: Estimate, number: int = 0, level: int = 0, label: str = ""
    ) -> None:
        self.estimate, self.number, self.level = estimate, number, level
        function, self.lam = estimate.functions[number][level], float(estimate.lams[number])
        labels = replace(function.labels, response=label or function.labels.response)
        self.function = replace(function, labels=labels)

    @property
    def count(self) -> float:
        """About how many training rows it had."""
        assert self.estimate.statistics is not None
        return self.estimate.statistics.count / self.function.basis.curves

    def gram(self) -> Sparse | None:
        """That of the training points on its coefficients, if the fit kept it."""
        design, statistics = self.estimate.design, self.estimate.statistics
        squares = statistics and statistics.squares
        return design.gram_of(squares, self.number, self.level) if squares else None

    def predict(self, x: Array, link: bool) -> Array:
        return self.function.predictor(link=link)(x)

    def interval(self, x: Array, level: float, link: bool) -> Interval:
        estimate, columns = self.estimate, list(np.ascontiguousarray(x.T))
        if estimate.design.has_intercept:
            columns += [np.full(len(x), float(self.level))] * (
                self.function.basis.levels is not None
            )
            found, link = smooth_estimates(estimate, self.number, columns, "constant", 0), True
        else:
            found = eta_estimates(estimate, [columns], {}, "constant")
        return Band.checked(estimate.family, level, "confidence", link, False).interval(found)
