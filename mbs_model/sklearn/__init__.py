"""scikit-learn estimators over `Model` and `Additive`. They need the extra ``sklearn``."""

from mbs_model._extras import require

require("sklearn", "sklearn")

from mbs_model.sklearn.additive_estimators import (  # noqa: E402
    AdditiveClassifier,
    AdditiveRegressor,
)
from mbs_model.sklearn.estimator import MeshRegressor  # noqa: E402

__all__ = ["AdditiveClassifier", "AdditiveRegressor", "MeshRegressor"]
