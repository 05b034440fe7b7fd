"""What the methods behind `ADMM` are asked to do."""

from typing import NamedTuple


class Settings(NamedTuple):
    aim: float  # the excess at which a method stops
    accept: float  # the excess below which a method that can do no better has still converged
    max_iter: int
    rho: float | None
