"""`MeshRegressor`: a scikit-learn estimator over a `Model`. Needs the extra ``sklearn``."""

from mbs_model._extras import require

require("sklearn", "sklearn")

from mbs_model.sklearn.estimator import MeshRegressor  # noqa: E402

__all__ = ["MeshRegressor"]
