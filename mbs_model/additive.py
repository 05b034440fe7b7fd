"""`Additive`: a sum of terms, and everything that can be done with it and data."""

from typing import TYPE_CHECKING, Any

from mbs_model import engine
from mbs_model._progress import announced
from mbs_model.assembly.placing import Arguments
from mbs_model.errors import interruptible
from mbs_model.program import AdditiveProgram
from mbs_model.results.sum_fit import AdditiveFit
from mbs_model.results.tuning import AdditiveTuning
from mbs_model.solvers.base import Solver
from mbs_model.spec import checks
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.noise import Noise
from mbs_model.spec.terms import Sum, Term
from mbs_model.spec.value import no_attribute
from mbs_model.tuning.grid import has_own_grid


class Additive(Sum):
    """A sum of terms: minimise mean(loss(y, η)) + Σ λⱼ Pⱼ(fⱼ), for η = offset + intercept + Σ fⱼ.

    It is an immutable value that holds no data, and one convex problem for any solver. Each
    `Smooth` without ``by`` has weighted mean zero over the training rows. Terms may overlap: the
    unpenalised directions of a later one that earlier ones span are aliased, and held at zero.

    Parameters
    ----------
    *terms : Smooth, Linear or Factor
        At most 500, with different names.
    loss, noise
        As in `Model`.

    Attributes
    ----------
    terms : tuple
        The terms, in their order.

    Examples
    --------
    >>> from mbs_model import Factor, Linear
    >>> table = {"age": [20, 30, 40, 50], "sex": ["f", "m", "f", "m"]}
    >>> fit = Additive(Linear("age"), Factor("sex")).fit(table, [3, 6, 5, 8])
    >>> fit.terms["age"].coefficients.round(6), fit.terms["sex"].coefficients.round(6)
    (array([0.1]), array([0., 2.]))
    """

    def __init__(
        self,
        *terms: Term,
        loss: Loss = Squared(),  # noqa: B008 (immutable)
        noise: Noise = "auto",
    ) -> None:
        super().__init__(terms, loss, noise)

    @announced("fitting")
    @interruptible
    def fit(
        self,
        x: Any,
        y: Any,
        lam: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        operator: Any = None,
        solver: str | Solver = "auto",
    ) -> AdditiveFit:
        """Fit the model.

        Parameters
        ----------
        x : table
            A pandas, Polars, Arrow or Dask frame, a dict of columns, or an array. Columns that no
            term reads are ignored.
        y, weights, offset, operator, solver
            As in `Model.fit`.
        lam : float, sequence or dict, optional
            One number for all the penalised terms, an entry for each, or entries by name. What is
            None or missing is chosen as ``criterion="reml"`` chooses it in `tune`. The entry of a
            `Smooth` with ``shared=False`` may have a λ for each level.
        """
        return AdditiveFit(
            engine.fit(self, Arguments(x, y, weights, offset, operator), lam, solver)
        )

    @announced("choosing lam")
    @interruptible
    def tune(
        self,
        x: Any,
        y: Any,
        criterion: str = "reml",
        lams: Any = None,
        folds: Any = 5,
        seed: int = 0,
        n_jobs: int | None = None,
        solver: str | Solver = "auto",
        *,
        weights: Any = None,
        offset: Any = None,
        operator: Any = None,
    ) -> AdditiveTuning:
        """Choose a λ for each term.

        Parameters
        ----------
        criterion : {"reml", "cv", "gcv", "bic"}
            ``"reml"`` maximises the restricted likelihood in all the λ at once, with no grid. A
            penalty whose ℓ is not 2 takes the λ at which ℓ n λ P is twice the dispersion times the
            term's penalised df. The other three, which `Model.tune` defines, start from that
            choice and pick a common factor.
        lams : int or sequence, optional
            The number of common factors to score, from 300 down to 1/300, by default 21; or the
            candidates themselves, each a ``lam`` as in `fit`. If the only penalised term is one
            curve or surface, the grid is that of `Model.tune`, by default of 50.
        folds, seed, n_jobs
            As in `Model.tune`.
        """
        data, options = Arguments(x, y, weights, offset, operator), (folds, seed, n_jobs, solver)
        found, best, one_se = engine.search(self, data, criterion, lams, *options)
        design, factors = best.design, found.factors
        if has_own_grid(design) and not checks.is_sequence(lams):
            factors = factors / factors[found.best]
        fits = AdditiveFit(best), AdditiveFit(one_se) if one_se else None
        return AdditiveTuning(
            *fits, found.lams[:, design.penalised], factors, *found.scores[:2], criterion
        )

    def compile(
        self,
        x: Any,
        y: Any,
        lam: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        operator: Any = None,
    ) -> AdditiveProgram:
        """Build the CVXPY problem, to which you can add constraints and terms of your own."""
        data = Arguments(x, y, weights, offset, operator)
        return AdditiveProgram(*engine.pose(self, data, lam, for_program=True))

    if not TYPE_CHECKING:  # a type checker would take every misspelt name for an attribute

        def __getattr__(self, name: str) -> Any:
            raise no_attribute(self, name)
