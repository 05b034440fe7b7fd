"""The library's own solver for ell = 1."""

from mbs_model.solvers.admm.solver import ADMM

__all__ = ["ADMM"]
