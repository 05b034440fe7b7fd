"""The rule for which models have a band.

A band is the posterior of a model with ell = 2. That also serves for ell = 1, and for any family
that can stand least squares in for its loss. Every other feature is a *departure* from that model,
and the band allows for it only by the fit's distance from an ell = 2 reference. The rule is:

1. A model may have one kind of departure, in any number of its terms.
2. Binary data allow none. They fix the reference too loosely: under constraints it covered 0.83.
3. A departure in the penalty needs a loss that is a likelihood.
4. A penalty that is no single power has no true reference, and needs one curve under squared loss.
   One with an atom has none at all.

examples/benchmarks/band_coverage.py measures each departure at the limits that this allows.
"""

import math
from collections.abc import Sequence

from mbs_model.inference.families import family_of
from mbs_model.inference.family import Family, Gaussian
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.loss import Loss
from mbs_model.spec.penalty import ATOM, ells, is_grouped

SHAPE, ISOTROPIC, OTHER_ELL = "constraints", "an isotropic penalty", "an ell other than 1 or 2"
LARGEST, MIXED = "ell=inf", "different ell in one penalty"


def departures(smooth: Declaration) -> set[str]:
    powers = ells(smooth.penalty)
    pairs = [
        (SHAPE, bool(smooth.constraints)),
        (ISOTROPIC, any(map(is_grouped, smooth.penalty.terms))),
        (OTHER_ELL, bool(powers - {1, 2, math.inf})),
        (LARGEST, math.inf in powers),
        (MIXED, len(powers) > 1),
    ]
    return {name for name, holds in pairs if holds}


def out_of_scope(loss: Loss, smooths: Sequence[Declaration], terms: int) -> str | None:
    """What kind of model this is, if the rule gives it no band."""
    if any(ATOM in ells(smooth.penalty) for smooth in smooths):
        return "a penalty with an atom"
    family, found = family_of(loss), set[str]().union(*map(departures, smooths))
    setting = {"a surface" for smooth in smooths if smooth.dimension > 1}
    setting |= {"several terms"} if terms > 1 else set()
    setting |= set() if isinstance(family, Gaussian) else {family.name}
    if not found or (len(found) == 1 and _allows(family, min(found), is_plain=not setting)):
        return None
    *first, last = sorted(found | setting)
    return f"a model with {', '.join(first)} and {last}"


def _allows(family: Family, departure: str, is_plain: bool) -> bool:
    if departure in (LARGEST, MIXED):
        return is_plain
    return not family.is_binary and (departure == SHAPE or family.is_likelihood)
