"""The family of each loss."""

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Rowwise
from mbs_model.inference.family import Family, Gaussian
from mbs_model.inference.linked import Amounts, Binomial, Counts, MixedCounts, Quasi
from mbs_model.inference.robust import Clipped, Quantiles
from mbs_model.inference.tweedie import CompoundPoisson
from mbs_model.spec.likelihoods import Gamma, Logistic, NegativeBinomial, Poisson, Tweedie
from mbs_model.spec.loss import Absolute, Huber, Loss, Quantile, Squared

FAMILIES: dict[type, type[Family]] = {
    Squared: Gaussian,
    Logistic: Binomial,
    Poisson: Counts,
    Gamma: Amounts,
    NegativeBinomial: MixedCounts,
    Tweedie: CompoundPoisson,
    Huber: Clipped,
    Absolute: Quantiles,
    Quantile: Quantiles,
}


def family_of(loss: Loss) -> Family:
    own = Family if type(loss).variance is Loss.variance else Quasi
    return next((FAMILIES[base] for base in type(loss).__mro__ if base in FAMILIES), own)(loss)


def pearson_dispersion(problem: BlockProblem, x: Array, residual_df: float) -> float:
    """Pearson's statistic over the residual degrees of freedom."""
    assert isinstance(problem, Rowwise)
    residuals = family_of(problem.loss).residuals
    (mean,) = problem.total(
        lambda part: (part.weights @ residuals(part.response, part.eta(x)) ** 2,)
    )
    return float(problem.total_weight * mean / max(residual_df, 1.0))
