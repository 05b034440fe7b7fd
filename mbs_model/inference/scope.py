"""The kinds of model whose bands are known to cover.

With ell = 1 or 2 and a loss that is a likelihood, every model has a band. Any other needs a row of
the coverage study, examples/benchmarks/band_problems.py, that has all of its traits.
"""

import math
from collections.abc import Iterable

from mbs_model.spec.declaration import Declaration
from mbs_model.spec.loss import Huber, Logistic, Loss, Poisson

SURFACE, TERMS = "a surface", "several terms"
OTHER_ELL, LARGEST, MIXED = "an ell other than 1 or 2", "ell=inf", "different ell in one penalty"
ISOTROPIC, SHAPE = "an isotropic penalty", "constraints"
COUNTS, CLASSES, HUBER, QUANTILE = "Poisson loss", "logistic loss", "Huber loss", "quantile loss"

# Constraints under logistic loss are left out: they covered 0.83 on a curve and 0.89 in a sum.
STUDIED = (
    {SURFACE, TERMS, COUNTS, SHAPE},
    {SURFACE, TERMS, CLASSES},
    {SURFACE, TERMS, HUBER, SHAPE},
    {SURFACE, TERMS, QUANTILE, SHAPE},
    {SURFACE, TERMS, COUNTS, OTHER_ELL},
    {SURFACE, TERMS, COUNTS, ISOTROPIC},
    {LARGEST},
    {MIXED},
)


def traits(loss: Loss, smooths: Iterable[Declaration], terms: int = 1) -> set[str]:
    """How a model differs from one curve with ell = 1 or 2 under squared loss."""
    pairs = [
        (TERMS, terms > 1),
        (COUNTS, isinstance(loss, Poisson)),
        (CLASSES, isinstance(loss, Logistic)),
        (HUBER, isinstance(loss, Huber)),
        (QUANTILE, not loss.is_smooth),
    ]
    for smooth in smooths:
        is_grouped = any(term.is_grouped for term in smooth.penalty.terms)
        pairs += [
            (SURFACE, smooth.dimension > 1),
            (OTHER_ELL, bool(smooth.ells - {1, 2, math.inf})),
            (LARGEST, math.inf in smooth.ells),
            (MIXED, len(smooth.ells) > 1),
            (ISOTROPIC, is_grouped),
            (SHAPE, bool(smooth.constraints)),
        ]
    return {trait for trait, holds in pairs if holds}


def unstudied(found: set[str]) -> str | None:
    """The kind of model that has these traits, if the study has no row for it."""
    if any(found <= row for row in STUDIED):
        return None
    *first, last = sorted(found)
    return f"a model with {', '.join(first)} and {last}"
