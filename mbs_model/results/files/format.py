"""What the writer and the reader of a file agree on. docs/files.md describes the format."""

import os
from typing import Any

from mbs_model.errors import SpecError
from mbs_model.spec.constraints import Bounded, Concave, Convex, Decreasing, Increasing
from mbs_model.spec.likelihoods import Gamma, Logistic, NegativeBinomial, Poisson, Tweedie
from mbs_model.spec.loss import Absolute, Huber, Quantile, Squared
from mbs_model.spec.noise import AR1, Clusters
from mbs_model.spec.terms import Factor, Linear, Smooth

FORMAT = "mbs_model.Fit"
VERSION = 3

# A file can name these classes and no others, so loading it runs nothing of its own.
LOSSES = Squared, Absolute, Quantile, Huber, Logistic, Poisson, Gamma, NegativeBinomial, Tweedie
NOISES = AR1, Clusters
CONSTRAINTS = Increasing, Decreasing, Convex, Concave, Bounded
TERMS = Smooth, Linear, Factor


def path_name(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise SpecError(f"path must be a str or a pathlib.Path; got {path!r:.60}.")
    return os.fsdecode(path)
