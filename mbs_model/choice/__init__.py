"""How the estimators choose a model: one procedure, and a search space for each of them."""
