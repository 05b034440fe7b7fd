"""A seeded table of mixed columns, for the tests of additive models."""

import numpy as np
import pandas as pd
from scipy.special import expit

import mbs_model as mbs


def table(rows, seed=0):
    """The frame, and its true eta. Nothing depends on the columns c, day and flag."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.random((rows, 3)), columns=list("abc")).assign(
        z=rng.normal(size=rows),
        g=rng.choice(list("pqr"), rows),
        h=rng.integers(0, 12, rows),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, rows), "D"),
        flag=rng.random(rows) < 0.5,
    )
    eta = np.sin(6 * frame.a) + (frame.b > 0.5) + 0.3 * frame.z + 0.5 * (frame.g == "q")
    return frame, (eta + 0.4 * np.sin(7 * frame.h)).to_numpy()


def response(eta, loss=mbs.Squared(), seed=1):  # noqa: B008 (immutable)
    rng = np.random.default_rng(seed)
    if isinstance(loss, mbs.Logistic):
        return 1.0 * (rng.random(len(eta)) < expit(eta))
    if isinstance(loss, mbs.Poisson):
        return 1.0 * rng.poisson(np.exp(eta))
    return eta + 0.3 * rng.normal(size=len(eta))


def rmse(fitted, truth):
    return np.sqrt(np.mean((np.asarray(fitted) - truth) ** 2))
