"""Plots of solvers' accuracy against their work."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mbs_model.results.plots import canvas
from mbs_model.spec import checks

MARKERS = "osD^vP*X"
LEAST_EXCESS = 1e-14  # below it an excess is rounding, and the scale turns linear to reach 0
EXCESS = "excess objective over the optimum"
GOLDEN = 0.618034  # steps of this share of the circle keep any number of hues apart


def plot_comparison(rows: Sequence[Any], kind: str, against: str, ax: Any) -> Any:
    checks.choice(kind, "kind", DRAWINGS)
    checks.choice(against, "against", ("seconds", "iterations"))
    # In a figure of our own there is room for the legend where it hides no point.
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "ncols": 2}
    place, ax = below if ax is None else {}, canvas.axes(ax)
    lines, texts = [], []
    for entry, solver in {row.entry: row.solver for row in rows}.items():
        solved = [row for row in rows if row.entry == entry and row.objective is not None]
        if solved:
            look = {"color": _colour(entry), "marker": MARKERS[entry % len(MARKERS)]}
            lines += DRAWINGS[kind](ax, solved, against, look | {"clip_on": False})
            texts.append(_legend_text(solved))
        else:
            texts.append(f"{solver} (no result)")
            lines += ax.plot([], [], " ", label=texts[-1])
    _lay_axes(ax, kind, against, lines)
    ax.grid(alpha=0.3)
    ax.legend(lines, texts, fontsize="small", framealpha=0.5, **place)
    return ax


def _colour(entry: int) -> Any:
    cycle = canvas.matplotlib("pyplot").rcParams["axes.prop_cycle"]
    if entry < len(cycle):
        return f"C{entry}"
    colours = canvas.matplotlib("colors")
    return colours.to_hex(colours.hsv_to_rgb((entry * GOLDEN % 1, 0.9, 0.55)))


def _legend_text(rows: Sequence[Any]) -> str:
    """The solver, the methods that ran under its name, and how it fell short."""
    text = rows[0].solver
    if any(row.label != text for row in rows):
        text += "/" + ", ".join(dict.fromkeys(row.method for row in rows))
    if any(row.reason for row in rows):
        return f"{text} (time limit)"
    return text + " (not converged)" * (not any(row.converged or row.reached for row in rows))


def _work(rows: Sequence[Any], against: str) -> list[float]:
    return [getattr(row, against) for row in rows]


def _times(ax: Any, rows: Sequence[Any], against: str, look: dict[str, Any]) -> list[Any]:
    fill = "full" if any(row.converged for row in rows) else "none"
    look = look | {"linestyle": "", "fillstyle": fill, "markersize": 8, "label": rows[0].solver}
    return ax.plot(_work(rows, against), [row.excess for row in rows], **look)


def _convergence(ax: Any, rows: Sequence[Any], against: str, look: dict[str, Any]) -> list[Any]:
    """The longest run. An engine reports no iterates, so it is one point."""
    row = max(rows, key=lambda row: row.iterations)
    iterations, seconds, excess = row.history or (
        [row.iterations],
        [row.solve_seconds],
        [row.excess],
    )
    work = seconds if against == "seconds" else iterations
    return ax.plot(work, np.abs(excess), markevery=[-1], label=row.label, **look)


def _precision(ax: Any, rows: Sequence[Any], against: str, look: dict[str, Any]) -> list[Any]:
    """A point for each tol. That of a path has its whole work, and its worst excess."""
    tols = sorted({row.tol for row in rows}, key=lambda tol: -(tol or 0))
    paths = [[row for row in rows if row.tol == tol] for tol in tols]
    excess = [max(abs(row.excess) for row in path) for path in paths]
    return ax.plot(
        excess, [sum(_work(path, against)) for path in paths], label=rows[0].label, **look
    )


def _path(ax: Any, rows: Sequence[Any], against: str, look: dict[str, Any]) -> list[Any]:
    """A sum's lams stand at their geometric mean."""
    tightest = min(row.tol or 0 for row in rows)
    rows = [row for row in rows if (row.tol or 0) == tightest]
    lams = [list(row.lam.values()) if isinstance(row.lam, dict) else [row.lam] for row in rows]
    means = [np.prod(np.power(own, 1 / max(len(own), 1))) for own in lams]
    points = np.array(sorted(zip(means, _work(rows, against), strict=True)))
    return ax.plot(*points.T, markersize=4, label=rows[0].label, **look)


def _lay_axes(ax: Any, kind: str, against: str, lines: list[Any]) -> None:
    of_work, of_other = ("y", "x") if kind in ("precision", "path") else ("x", "y")
    work, others = (
        np.concatenate([[], *(line.get_data()[axis == "y"] for line in lines)])
        for axis in (of_work, of_other)
    )
    name = "seconds of solving" if (kind, against) == ("convergence", "seconds") else against
    ax.set(**{f"{of_work}label": name, f"{of_other}label": "λ" if kind == "path" else EXCESS})
    _scale_by_logs(ax, of_work, work)
    if kind == "path":
        _scale_by_logs(ax, of_other, others)
        return
    getattr(ax, f"set_{of_other}scale")("symlog", linthresh=LEAST_EXCESS)
    if len(excesses := others[np.isfinite(others)]):
        limits = 10 * min(*excesses, -LEAST_EXCESS / 20), 10 * max(*excesses, 1e-7)
        ax.set(**{f"{of_other}lim": limits})
    getattr(ax, f"{of_other}axis").get_major_locator().set_params(numticks=9)
    if kind == "precision":
        ax.invert_xaxis()  # more accurate to the right


def _scale_by_logs(ax: Any, axis: str, values: Any) -> None:
    """A 0, such as the iterations of a direct solve, stays in view."""
    if len(positive := values[values > 0]):
        options = {} if len(positive) == len(values) else {"linthresh": positive.min()}
        getattr(ax, f"set_{axis}scale")("symlog" if options else "log", **options)


DRAWINGS = {"times": _times, "convergence": _convergence, "precision": _precision, "path": _path}
