"""The fits in data/format2, and the questions whose answers are kept beside them.

The release that fixed format 2 wrote each file, and ``answers.npz`` holds what it said on loading
them. Neither is ever written again.
"""

import contextlib
import datetime
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats

import mbs_model as mbs
from mbs_model import Additive, Factor, Linear, Mesh, Model, Smooth, Sobolev

FOLDER = Path(__file__).parent / "data" / "format2"

# Arithmetic stands in for random numbers, so that no library's generator can change the rows.
ROWS = np.arange(300)
U = (np.sqrt([2, 3, 5, 7, 11]) * ROWS[:, None] ** [1, 1, 1, 2, 2] + 0.01) % 1
TABLE = pd.DataFrame(U[:, :3], columns=list("abc")).assign(
    g=np.array(list("uvw"))[ROWS % 3],
    h=ROWS % 8,
    flag=ROWS % 5 < 2,
    day=pd.Timestamp("2021-03-01") + pd.to_timedelta(ROWS % 4, "D"),
    zoned=lambda table: table.day.dt.tz_localize("Europe/Paris"),
    date=[datetime.date(2020, 1, 1 + row % 2) for row in ROWS],
    bin=lambda table: pd.cut(table.c, [-np.inf, 0.5, 1]),
    node=np.round(10 * U[:, 0]) / 10,
    skewed=np.exp(4 * U[:, 0]),
    time=1.0 * ROWS,
)
ETA = (np.sin(5 * TABLE.a) + (TABLE.b > 0.5) + 0.4 * (TABLE.g == "v")).to_numpy()
NOISE, WEIGHTS = stats.norm.ppf(U[:, 3]), 0.5 + U[:, 4]
Y, CLASSES = ETA + 0.3 * NOISE, 1.0 * (stats.logistic.ppf(U[:, 3]) < ETA)
COUNTS = stats.poisson.ppf(U[:, 3], np.exp(ETA))
SERIES = np.sin(ROWS / 40) + signal.lfilter([0.3], [1, -0.7], NOISE)
LINE, RING, SQUARE = Mesh.regular(11, (0, 1)), Mesh.regular(9, (0, 1), True), Mesh.regular(5)
CURVE, RISING = Sobolev(2, ell=2), [mbs.Increasing()]
PLAIN = Smooth("a", LINE), Smooth("b", LINE, Sobolev(1)), Linear("c"), Factor("g")

# The model, the columns that it reads if it is a Model, y, lam, and other arguments of fit.
CASES = {
    "curve": (Model(LINE, CURVE), "a", Y, 1e-5, {"weights": WEIGHTS}),
    "steps": (Model(LINE, Sobolev(1)), "b", Y, 1e-2, {}),
    "kinks": (Model(LINE, Sobolev(2)), "a", Y, None, {}),
    "on_nodes": (Model(LINE, CURVE, 3, interpolation="spline"), "node", Y, 1e-5, {}),
    "ring": (Model(RING, Sobolev(3, ell=2), loss=mbs.Poisson(True)), "a", COUNTS, 1e-6, {}),
    "grouped": (Model(LINE, Sobolev([(1,), (2,)], isotropic=True)), "a", Y, 1e-3, {}),
    "largest": (Model(LINE, Sobolev(2, np.inf)), "a", Y, 1e-3, {}),
    "shaped": (Model(LINE, Sobolev(2), constraints=[*RISING, mbs.Bounded(0)]), "b", Y, 1e-3, {}),
    "classes": (Model(LINE, CURVE, loss=mbs.Logistic()), "a", CLASSES, 1e-5, {}),
    "huber": (Model(LINE, CURVE, loss=mbs.Huber(1)), "a", Y, 1e-5, {}),
    "quantile": (Model(LINE, Sobolev(2), loss=mbs.Quantile(0.7)), "a", Y, 1e-4, {}),
    "no_band": (Model(LINE, Sobolev(2), loss=mbs.Quantile(0.99)), "a", Y, 1e-4, {}),
    "surface": (Model(SQUARE, Sobolev.total(2, 2, ell=2), rescale=True), "a b", Y, 1e-5, {}),
    "dependent": (Model(Mesh.regular(30), CURVE), "time", SERIES, None, {}),
    "one_smooth": (Additive(Smooth("skewed")), "", Y, None, {}),
    "sum": (Additive(*PLAIN), "", Y, [1e-5, 1e-2], {"weights": WEIGHTS}),
    "sum_counts": (Additive(*PLAIN, loss=mbs.Poisson()), "", COUNTS, 1e-3, {"offset": U[:, 2]}),
    "sum_classes": (Additive(Smooth("a"), Factor("g"), loss=mbs.Logistic()), "", CLASSES, None, {}),
    "sum_huber": (Additive(*PLAIN, loss=mbs.Huber(0.6)), "", Y, [1e-5, 1e-2], {}),
    "sum_median": (Additive(*PLAIN, loss=mbs.Absolute()), "", Y, [1e-5, 1e-2], {}),
    "sum_no_band": (Additive(*PLAIN, loss=mbs.Quantile(0.99)), "", Y, 1e-3, {}),
    "sum_dependent": (Additive(Smooth("time"), Linear("c")), "", SERIES, None, {}),
    "by": (
        Additive(Factor("g"), Smooth("a", LINE, Sobolev(2), by="g"), Smooth("b", LINE, by="c")),
        *("", Y, 1e-4, {}),
    ),
    "overlap": (
        Additive(Linear("a", "slope"), *PLAIN, Smooth(["a", "b"], SQUARE), Linear("c", "again")),
        *("", Y, 1e-4, {}),
    ),
    "levels": (
        Additive(*(Factor(c, True) for c in ("h", "day", "zoned")), *map(Factor, ("date", "bin"))),
        *("", Y, 0.02, {}),
    ),
    "large_factor": (Additive(Factor("time", True), Smooth("a", LINE)), "", Y, 1e-2, {}),
    "large_curve": (Additive(Smooth("a", Mesh.regular(260)), Factor("flag")), "", Y, 1e-5, {}),
    "kinds": (
        Additive(
            Smooth("a", RING, CURVE, 3, interpolation="spline"),
            Smooth("b", LINE, CURVE, constraints=RISING),
            Smooth("c", LINE, Sobolev([(0,), (1,)], 2)),
            Smooth("time", Mesh.regular(4), Sobolev([(0,), (1,)], 2), by="g"),
        ),
        *("", Y, 1e-4, {}),
    ),
    "unpenalised": (Additive(*PLAIN, Factor("h", True)), "", Y, {"a": 0, "b": 0.01, "h": 0}, {}),
}


def points(name, rows=slice(None)):
    columns = CASES[name][1].split()
    return (TABLE[columns] if columns else TABLE)[rows]


def make(name):
    model, _, y, lam, options = CASES[name]
    return model.fit(points(name), y, lam, **options)


def answers(fit, x):
    """By name, every number that the fit gives at x. A question that it refuses is left out."""
    questions = {
        "predict": lambda: fit.predict(x),
        "standard_error": lambda: fit.standard_error(x),
        "simultaneous": lambda: fit.interval(x, kind="simultaneous"),
        "prediction": lambda: fit.interval(x, kind="prediction"),
        "explained": lambda: fit.summary().deviance_explained,
        "coefficients": lambda: [row[:2] for row in fit.summary().coefficients.values()] or None,
    }
    owners = {"": fit} | {f"{term.name}.": term for term in getattr(fit, "terms", ())}
    for prefix, owner in owners.items():
        names = "objective gap df dispersion lam intercept values breakpoints jumps coefficients"
        for name in [*names.split(), "standard_errors"]:
            if hasattr(type(owner), name) or name in vars(owner):
                questions[prefix + name] = lambda owner=owner, name=name: getattr(owner, name)
        if hasattr(owner, "changes"):
            questions[prefix + "changes"] = owner.changes
            questions[prefix + "standard_error"] = lambda owner=owner: owner.standard_error(x)
    found = {}
    for name, ask in questions.items():
        with contextlib.suppress(mbs.SpecError):
            value = ask()
            value = np.concatenate(list(value.values())) if isinstance(value, dict) else value
            found |= {} if value is None else {name: np.array(value, float)}
    return found
