"""What the library knows of each of CVXPY's engines. Importing this does not load CVXPY."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple


class Engine(NamedTuple):
    """The problem is scaled so that absolute tolerances mean the same for all data.

    Every option is passed on every solve, with no warm start: a reused Clarabel keeps old options,
    and a reused OSQP loses its polishing.
    """

    defaults: dict[str, Any] = {}
    tolerances: tuple[str, ...] = ()
    cap: str | None = None  # the option that limits iterations
    retries: tuple[dict[str, Any], ...] = ()  # for a run that stalls
    iterations: Callable[[Any], int] | None = None  # from the engine's raw result
    was_interrupted: Callable[[Any], bool] = lambda raw: False  # it takes Ctrl-C itself
    lean: dict[str, Any] = {}  # for the lean formulation, where the last digits cost steps


ENGINES = {
    "clarabel": Engine(
        {
            **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12),
            "max_iter": 300,
            "accept_unknown": True,  # a stalled run still returns its point, for us to check
        },
        ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
        "max_iter",
        # Shorter steps suit power cones.
        ({"max_step_fraction": 0.8}, {"max_step_fraction": 0.9, "equilibrate_enable": False}),
        lambda raw: raw.iterations,
        lean=dict.fromkeys(("tol_gap_abs", "tol_gap_rel"), 1e-10),
    ),
    "osqp": Engine(
        {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 50_000, "polishing": True},
        ("eps_abs", "eps_rel"),
        "max_iter",
        # A fixed rho suits linear programmes.
        tuple({"adaptive_rho": False, "rho": rho} for rho in (0.01, 1.0)),
        lambda raw: raw.info.iter,
        lambda raw: raw.info.status == "interrupted",
    ),
    "scs": Engine(
        {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 50_000, "warm_start": True},
        ("eps_abs", "eps_rel"),
        "max_iters",
        (),
        lambda raw: raw["info"]["iter"],
        lambda raw: raw["info"]["status"] == "interrupted",
    ),
}
# The option that limits the seconds of a run.
TIME_LIMITS = dict.fromkeys(("clarabel", "osqp", "highs"), "time_limit") | {
    "scs": "time_limit_secs"
}
QP_ONLY = {"osqp", "highs", "piqp", "proxqp", "daqp", "qpalm"}
LP_ONLY = {"scipy", "glpk", "glpk_mi", "glop", "pdlp", "cbc"}


def _use_one_thread() -> None:
    """A forked child inherits Clarabel's pool without its threads, and would wait on them."""
    ENGINES["clarabel"].defaults["max_threads"] = 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_use_one_thread)
