"""Plots of solvers' accuracy against their time."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mbs_model.results.plots import canvas
from mbs_model.spec import checks

MARKERS = "osD^vP*X"
LEAST_EXCESS = 1e-14  # below it an excess is rounding, and the scale turns linear to reach 0
EXCESS = "excess objective over the optimum"


def plot_comparison(rows: Sequence[Any], kind: str, ax: Any) -> Any:
    checks.choice(kind, "kind", DRAWINGS)
    # In a figure of our own there is room for the legend where it hides no point.
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "ncols": 2}
    place, ax = below if ax is None else {}, canvas.axes(ax)
    solvers = dict.fromkeys(row.solver for row in rows)
    for number, (solver, marker) in enumerate(zip(solvers, itertools.cycle(MARKERS))):
        solved = [row for row in rows if row.solver == solver and row.reason is None]
        if solved:
            DRAWINGS[kind](ax, solved, {"color": f"C{number}", "marker": marker, "clip_on": False})
        else:
            ax.plot([], [], " ", label=f"{solver} (no result)")
    _lay_axes(ax, kind)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small", framealpha=0.5, **place)
    return ax


def _name(rows: Sequence[Any]) -> str:
    """The label of the line, which is how callers find it, is the solver's name."""
    return rows[0].solver + ("" if any(row.converged for row in rows) else " (not converged)")


def _times(ax: Any, rows: Sequence[Any], look: dict[str, Any]) -> None:
    fill = "full" if any(row.converged for row in rows) else "none"
    seconds, excess = zip(*((row.seconds, row.excess) for row in rows), strict=True)
    ax.plot(seconds, excess, linestyle="", fillstyle=fill, markersize=8, label=_name(rows), **look)
    if rows[0].label != rows[0].solver:
        options = {"textcoords": "offset points", "fontsize": "x-small", "color": look["color"]}
        ax.annotate(rows[0].method, (seconds[0], excess[0]), (6, 6), **options)


def _convergence(ax: Any, rows: Sequence[Any], look: dict[str, Any]) -> None:
    """The longest run. An engine reports no iterates, so it is one point."""
    row = max(rows, key=lambda row: row.iterations)
    history = row.history or (None, [row.solve_seconds], [row.excess])
    ax.plot(history[1], np.abs(history[2]), markevery=[-1], label=row.label, **look)


def _precision(ax: Any, rows: Sequence[Any], look: dict[str, Any]) -> None:
    rows = sorted(rows, key=lambda row: -(row.tol or 0))
    excess, seconds = np.abs([row.excess for row in rows]), [row.seconds for row in rows]
    ax.plot(excess, seconds, label=rows[0].label, **look)


def _lay_axes(ax: Any, kind: str) -> None:
    of_time, of_excess = ("y", "x") if kind == "precision" else ("x", "y")
    excesses = np.concatenate([line.get_data()[of_excess == "y"] for line in ax.lines])
    excesses = excesses[np.isfinite(excesses)]
    getattr(ax, f"set_{of_excess}scale")("symlog", linthresh=LEAST_EXCESS)
    if len(excesses):
        limits = 10 * min(*excesses, -LEAST_EXCESS / 20), 10 * max(*excesses, 1e-7)
        ax.set(**{f"{of_time}scale": "log", f"{of_excess}lim": limits})
    getattr(ax, f"{of_excess}axis").get_major_locator().set_params(numticks=9)
    seconds = "seconds of solving" if kind == "convergence" else "seconds"
    ax.set(**{f"{of_time}label": seconds, f"{of_excess}label": EXCESS})
    if kind == "precision":
        ax.invert_xaxis()  # more accurate to the right


DRAWINGS = {"times": _times, "convergence": _convergence, "precision": _precision}
