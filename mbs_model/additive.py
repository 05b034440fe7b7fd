"""The facade of additive models."""


import numpy as np

from mbs_model.additive_fitting import fit_at, make_fit, named_lams, read_lams
from mbs_model.assembly.additive.layout import lay_out
from mbs_model.assembly.additive.pose import gather, pose
from mbs_model.errors import interruptible
from mbs_model.fitting import Fitter, Posed
from mbs_model.results.additive import AdditiveFit
from mbs_model.solvers.registry import as_solver
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.terms import Sum, Term
from mbs_model.tuning.additive.lams import Chooser


class Additive(Sum):
    """A sum of terms."""

    def __init__(self, *terms: Term, loss: Loss = Squared()) -> None:  # noqa: B008 (immutable)
        super().__init__(terms, loss)

    @interruptible
    def fit(self, x, y, lam=None, *, weights=None, offset=None, solver="auto") -> AdditiveFit:
        chosen = as_solver(solver)
        assembly, lams = self._assemble(x, y, lam, weights, offset)
        return fit_at(assembly, Fitter(assembly.problem, chosen), lams)

    def _assemble(self, x, y, lam, weights, offset):
        lams = read_lams(self, lam)
        layout, rows = lay_out(self, x, y, weights, offset)
        assembly = pose(layout, gather(layout, rows), np.flatnonzero(lams == 0).tolist())
        Fitter(assembly.problem, as_solver("auto")).require_solvable(True)
        return assembly, Chooser(assembly.problem).choose(assembly.of_blocks(lams))[
            assembly.numbers
        ] * (lams != 0)

    def pose(self, x, y, lam, *, weights=None, offset=None) -> Posed:
        assembly, lams = self._assemble(x, y, lam, weights, offset)
        return Posed(
            assembly.problem,
            assembly.of_blocks(lams),
            named_lams(self, lams),
            lambda _, at: make_fit(assembly, lams, at),
        )
