"""Choosing lam from the data."""

from mbs_model.tuning.search import CRITERIA, tune

__all__ = ["CRITERIA", "tune"]
