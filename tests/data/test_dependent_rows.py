"""Finding correlated noise, copies and far rows, and finding none in clean data."""

import numpy as np
import pytest
from scipy.signal import lfilter

from mbs_model.diagnostics.dependence import Dependence, find_dependence
from mbs_model.diagnostics.neighbours import along_line, in_space, scatter
from mbs_model.diagnostics.repeats import merge_repeats
from mbs_model.diagnostics.spectrum import spectral_inflation
from mbs_model.tuning.folds import automatic_folds

CLEAN = {
    "smooth": lambda rng, x: rng.normal(np.sin(9 * x), 0.3),
    "fast": lambda rng, x: rng.normal(np.sin(150 * x), 0.2),
    "steps": lambda rng, x: rng.normal(np.floor(8 * x) % 3, 0.2),
    "chirp": lambda rng, x: rng.normal(np.sin(120 * x**6), 0.2),
    "heavy tails": lambda rng, x: x + rng.standard_cauchy(len(x)),
    "rounded": lambda rng, x: rng.normal(np.sin(9 * x), 0.1).round(1),
    "counts": lambda rng, x: 1.0 * rng.poisson(np.exp(2 * np.sin(9 * x))),
    "classes": lambda rng, x: 1.0 * (rng.random(len(x)) < x),
    "mostly zero": lambda rng, x: rng.exponential(1 + x) * (rng.random(len(x)) < 0.3),
    "exact steps": lambda rng, x: rng.normal(size=61)[np.sort(rng.random(60)).searchsorted(x)],
    "exact": lambda rng, x: np.sin(9 * x),
}


def autoregressive(rng, rows, coefficient):
    return lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], rng.normal(size=rows))


@pytest.mark.parametrize("name", CLEAN)
def test_clean_rows_are_seldom_taken_for_dependent(name):
    rng, alarms = np.random.default_rng(0), 0
    for x in [np.linspace(0, 1, 600), rng.random(1000), np.linspace(0, 1, 100).repeat(5)] * 8:
        y = CLEAN[name](rng, x)
        alarms += find_dependence([x], y) is not None
        if not name.startswith("exact") or len(np.unique(x)) == len(x):  # else they are copies
            alarms += merge_repeats([x], y, None) is not None
    assert alarms <= 1


@pytest.mark.parametrize("coefficient", [0.3, 0.6, 0.9])
def test_the_inflation_is_that_of_the_variance_of_a_mean(coefficient):
    rng, x = np.random.default_rng(0), np.arange(20_000.0)
    order = rng.permutation(len(x))
    y = np.sin(x / 2000) + autoregressive(rng, len(x), coefficient)
    found = find_dependence([x[order]], y[order])
    assert found.inflation == pytest.approx((1 + coefficient) / (1 - coefficient), rel=0.4)


def test_white_noise_dilutes_the_inflation():
    rng = np.random.default_rng(0)
    y = autoregressive(rng, 5000, 0.8) + rng.normal(size=5000)
    assert spectral_inflation(y[None]) == pytest.approx((9 + 1) / 2, rel=0.4)
    assert spectral_inflation(rng.normal(size=(1, 5000))) is None


def test_a_panel_is_dependent_along_time_alone():
    rng, (unit, time) = np.random.default_rng(0), np.indices((8, 300), float).reshape(2, -1)
    assert find_dependence([unit, time], unit + autoregressive(rng, 2400, 0.6)).axes == (1,)


def test_pseudo_residuals_have_the_variance_of_the_noise_whatever_the_slope():
    rng = np.random.default_rng(0)
    a, b, noise = np.sort(rng.random(2000)), rng.random(2000), rng.normal(0, 2, 2000)
    assert along_line(a, 1e4 * a + noise, 1).std() == pytest.approx(2, rel=0.05)
    assert in_space(*scatter([a, b], 1e3 * (a - b) + noise)).std() == pytest.approx(2, rel=0.05)


def test_merged_copies_keep_every_weighted_mean():
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 50))[:, rng.integers(50, size=200)]
    weights = rng.uniform(1, 2, 200)
    kept, merged = merge_repeats([x], y, weights)
    assert sorted(x[kept]) == sorted(set(x))
    assert np.average((x * y)[kept], weights=merged) == pytest.approx(
        np.average(x * y, weights=weights)
    )


def test_merged_runs_still_span_the_rows():
    x, y = np.arange(300.0), np.random.default_rng(0).normal(size=60).repeat(5)
    kept, _ = merge_repeats([x], y, None)
    assert kept.tolist() == [*range(0, 300, 5), 299]


def test_dependent_rows_are_held_out_in_blocks_and_far_rows_never():
    x = np.append(np.arange(999.0), 1e6)
    groups, count, has_reserve = automatic_folds([x], 5, 0, Dependence(4.0, (0,)))
    assert (count, has_reserve) == (5, True) and np.flatnonzero(groups == 5).tolist() == [999]
    assert np.diff(np.flatnonzero(np.diff(groups[:-1]))).min() >= 4 * 4
