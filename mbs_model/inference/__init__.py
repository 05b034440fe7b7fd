"""Degrees of freedom, covariances and marginal likelihoods."""
