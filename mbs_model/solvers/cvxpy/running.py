"""Single runs of an engine, counted against one limit on iterations and on time."""

import os
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from mbs_model.errors import SolverError, SpecError
from mbs_model.solvers.base import Timer
from mbs_model.solvers.cvxpy.engines import ENGINES, TIME_LIMITS, Engine

COMPILING = "gp", "enforce_dpp", "ignore_dpp", "canon_backend"  # options of CVXPY's own
LEAST_SECONDS = 1e-6  # to an engine, a limit of 0 is no limit
ADVICE = "Try solver='auto', a higher limit on iterations, or a coarser mesh."
# OSQP swaps the handler of Ctrl-C while it runs; two runs at once would lose it for good.
_one_at_a_time = threading.Lock()


def _unlock() -> None:
    global _one_at_a_time
    _one_at_a_time = threading.Lock()


if hasattr(os, "register_at_fork"):  # the thread that held it does not exist in the child
    os.register_at_fork(after_in_child=_unlock)


class Runner:
    """An engine with the user's options.

    Attributes
    ----------
    iterations, runs : int
        Since the last `reset`.
    compile_seconds : float
        The time that went on CVXPY's reductions, in all.
    """

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self.name, self.engine, self.options = name, ENGINES.get(name, Engine()), dict(options)
        if name == "scs" and "max_iter" in options:
            self.options["max_iters"] = self.options.pop("max_iter")
        self.compile_seconds = 0.0
        self.time_left: Timer | None = None
        self._require_accepted()
        self.reset(2**31 - 1)

    def reset(self, max_iter: int, time_left: Timer | None = None) -> None:
        self.iterations = self.runs = 0
        self.time_left = time_left
        self.max_iter = min(max_iter, self.options.get(self.engine.cap or "", max_iter))

    @property
    def is_spent(self) -> bool:
        """Whether another run would pass a limit, or one that cannot be shared among runs."""
        limits = [key for key in self.options if "iter" in key or "time" in key]
        limits = [key for key in limits if key != self.engine.cap and "refine" not in key]
        is_late = self.time_left is not None and self.time_left() <= 0
        return self.runs > 0 and (self.iterations >= self.max_iter or bool(limits) or is_late)

    def run(self, problem: Any, if_infeasible: str = "", **retry: Any) -> None:
        """Solve a CVXPY problem, or raise."""
        if self.is_spent:
            raise SolverError(f"{self.name} has used all its iterations. {ADVICE}")
        settings, cap = {**self.engine.defaults, **retry, **self.options}, self.engine.cap
        if cap is not None:
            settings[cap] = min(settings[cap], self.max_iter - self.iterations)
        self.runs += 1
        try:
            raw, unpack = self._call(problem, settings)
            if self.engine.iterations is not None:
                self.iterations += int(self.engine.iterations(raw))
            with _quiet():
                problem.unpack_results(raw, *unpack)
        except SpecError:
            raise
        except Exception as error:  # each engine has exceptions of its own
            raise SolverError(f"{self.name} failed: {error} {ADVICE}") from error
        if self.engine.iterations is None:
            self.iterations += int(problem.solver_stats.num_iters or 0)
        values = [variable.value for variable in problem.variables()]
        if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and if_infeasible:
            raise SolverError(if_infeasible)
        if any(value is None or not np.isfinite(value).all() for value in values):
            raise SolverError(f"{self.name} ended as {problem.status!r}. {ADVICE}")

    @contextmanager
    def compiling(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.compile_seconds += time.perf_counter() - start

    def _call(self, problem: Any, settings: dict[str, Any]) -> tuple[Any, tuple[Any, Any]]:
        """The engine's raw result, and what is needed to read it."""
        settings = dict(settings)
        warm, verbose = settings.pop("warm_start", False), settings.pop("verbose", False)
        compiling = {key: settings.pop(key) for key in COMPILING if key in settings}
        with _one_at_a_time, _quiet():
            try:
                with self.compiling():
                    data, chain, inverse = problem.get_problem_data(
                        self.name.upper(), solver_opts=settings, **compiling
                    )
            except cp.SolverError as error:
                raise SpecError(
                    f"Solver {self.name!r} lacks a kind of cone that this problem needs: {error} "
                    "Use 'clarabel' or 'scs'."
                ) from error
            if self.time_left is not None and (option := TIME_LIMITS.get(self.name)):
                left = max(self.time_left(), LEAST_SECONDS)
                settings[option] = min(left, settings.get(option) or left)
            raw = chain.solve_via_data(problem, data, warm, verbose, settings)
        if self.engine.was_interrupted(raw):
            raise KeyboardInterrupt
        return raw, (chain, inverse)

    def _require_accepted(self) -> None:
        """Try the options on a problem that no engine can fail on, so that a refusal is theirs."""

        def refusal(options: dict[str, Any]) -> Exception | None:
            x = cp.Variable()
            try:
                self._call(cp.Problem(cp.Minimize(x), [x >= 1]), options | {"verbose": False})
            except Exception as error:
                return error
            return None

        if self.options and (error := refusal(self.options)):
            alone = [key for key, value in self.options.items() if refusal({key: value})]
            named = ", ".join(f"{key}={self.options[key]!r}" for key in alone or self.options)
            raise SpecError(
                f"Solver {self.name!r} rejects {named} ({error!s:.200}). Check its options."
            ) from error
        self.compile_seconds = 0.0


@contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        yield
