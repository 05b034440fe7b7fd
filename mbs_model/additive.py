"""The facade of additive models."""

from typing import TYPE_CHECKING, Any

from mbs_model._progress import announced
from mbs_model.additive_fitting import make_fit, named_lams, read_lams
from mbs_model.assembly.additive.layout import lay_out
from mbs_model.assembly.additive.pose import gather, pose
from mbs_model.errors import interruptible
from mbs_model.fitting import Fitter, Posed
from mbs_model.program import AdditiveProgram
from mbs_model.results.additive import AdditiveFit
from mbs_model.results.additive_tuning import AdditiveTuning
from mbs_model.solvers.base import Solver
from mbs_model.solvers.registry import as_solver
from mbs_model.spec import checks
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.terms import Sum, Term
from mbs_model.spec.value import no_attribute
from mbs_model.tuning.additive import search
from mbs_model.tuning.additive.study import Study, study
from mbs_model.tuning.search import CRITERIA


class Additive(Sum):
    """A sum of terms: minimise mean(loss(y, η)) + Σ λⱼ Pⱼ(fⱼ), for η = offset + intercept + Σ fⱼ.

    It is an immutable value that holds no data, and one convex problem for any solver. Each
    `Smooth` without ``by`` has weighted mean zero over the training rows. Terms may overlap: a
    later one gives up the unpenalised directions that earlier ones span.

    Parameters
    ----------
    *terms : Smooth, Linear or Factor
        At most 500, with different names.
    loss : Loss
        As in `Model`.

    Examples
    --------
    >>> from mbs_model import Factor, Linear
    >>> table = {"age": [20, 30, 40, 50], "sex": ["f", "m", "f", "m"]}
    >>> fit = Additive(Linear("age"), Factor("sex")).fit(table, [3, 6, 5, 8])
    >>> fit.terms["age"].coefficients.round(6), fit.terms["sex"].coefficients.round(6)
    (array([0.1]), array([0., 2.]))
    """

    def __init__(self, *terms: Term, loss: Loss = Squared()) -> None:  # noqa: B008 (immutable)
        super().__init__(terms, loss)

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
        solver: str | Solver = "auto",
    ) -> AdditiveFit:
        """Fit the model.

        Parameters
        ----------
        x : table
            A pandas, Polars, Arrow or Dask frame, a dict of columns, or an array. Columns that no
            term reads are ignored.
        y, weights, offset, solver
            As in `Model.fit`.
        lam : float, sequence or dict, optional
            One number for all the penalised terms, an entry for each, or entries by name. What is
            None or missing is chosen as ``criterion="reml"`` chooses it in `tune`.
        """
        chosen = as_solver(solver)
        found = _study(self, x, y, lam, weights, offset)
        return found.fit(Fitter(found.assembly.problem, chosen))

    @announced("choosing lam")
    @interruptible
    def tune(
        self,
        x: Any,
        y: Any,
        criterion: str = "reml",
        lams: Any = 21,
        folds: Any = 5,
        seed: int = 0,
        n_jobs: int | None = None,
        solver: str | Solver = "auto",
        *,
        weights: Any = None,
        offset: Any = None,
    ) -> AdditiveTuning:
        """Choose a λ for each term.

        Parameters
        ----------
        criterion : {"reml", "cv", "gcv", "bic"}
            ``"reml"`` maximises the restricted likelihood in all the λ at once, with no grid. A
            penalty whose ℓ is not 2 takes the λ at which ℓ n λ P is twice the dispersion times the
            term's penalised df. The other three, which `Model.tune` defines, start from that
            choice and pick a common factor.
        lams : int, or sequence
            The number of common factors to score, from 300 down to 1/300; or the candidates
            themselves, each a ``lam`` as in `fit`.
        folds, seed, n_jobs
            As in `Model.tune`.
        """
        chosen, criterion = as_solver(solver), checks.choice(criterion, "criterion", CRITERIA)
        options = lams, folds, checks.integer(seed, "seed", 0), checks.jobs(n_jobs)
        return search.tune(*lay_out(self, x, y, weights, offset), chosen, criterion, *options)

    def compile(
        self, x: Any, y: Any, lam: Any = None, *, weights: Any = None, offset: Any = None
    ) -> AdditiveProgram:
        """Build the CVXPY problem, to which you can add constraints of your own."""
        found = _study(self, x, y, lam, weights, offset)
        assembly, layout = found.assembly, found.assembly.layout
        if not found.lams.all():  # a penalty that is off must be there to be turned on
            assembly = pose(layout, gather(layout, lay_out(self, x, y, weights, offset)[1]))
        return AdditiveProgram(assembly, found.lams)

    if not TYPE_CHECKING:  # a type checker would take every misspelt name for an attribute

        def __getattr__(self, name: str) -> Any:
            raise no_attribute(self, name)

    def pose(self, x: Any, y: Any, lam: Any, *, weights: Any = None, offset: Any = None) -> Posed:
        # What `compare` needs of a model.
        found = _study(self, x, y, lam, weights, offset)
        assembly, lams = found.assembly, found.lams
        shown = assembly.of_blocks(lams), named_lams(self, lams)
        return Posed(assembly.problem, *shown, lambda _, at: make_fit(assembly, lams, at))


def _study(model: Additive, x: Any, y: Any, lam: Any, weights: Any, offset: Any) -> Study:
    given = read_lams(model, lam)
    return study(*lay_out(model, x, y, weights, offset), given).warned()
