"""MeshRegressor: scikit-learn's conventions, the flat parameters, and the defaults."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.isotonic import IsotonicRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import mbs_model as mbs
from mbs_model.sklearn import MeshRegressor

EXCLUDED = {
    "check_sample_weight_equivalence_on_dense_data": (
        "Tuning counts a row as one observation whatever its weight, so copies of a row choose "
        "another lam than a weight does. At a given lam they agree, which is tested below."
    ),
}
many_columns = pytest.mark.filterwarnings("ignore:X has .* columns that vary")


def wave(x):
    return np.sin(6 * x[:, 0]) + x[:, -1]


def sample(rows, p=1, function=wave, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(rows, p))
    return x, function(x) + noise * rng.normal(size=rows)


def error(regressor, function, x):
    return np.sqrt(np.mean((regressor.predict(x) - function(x)) ** 2))


@many_columns
@parametrize_with_checks([MeshRegressor()], expected_failed_checks=lambda _: EXCLUDED)
def test_estimator_checks(estimator, check):
    check(estimator)


@many_columns
def test_column_names_check():
    check_dataframe_column_names_consistency("MeshRegressor", MeshRegressor(lam=0.1))


def test_a_missing_scikit_learn_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import mbs_model.sklearn"
    stderr = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "MissingExtraError" in stderr and "mbs-model[sklearn]" in stderr


def test_clone_set_params_and_a_wider_refit_are_as_a_new_estimator():
    x, y = sample(80)
    used = MeshRegressor(order=1, constraints=[mbs.Bounded(-5, 5)], lam=0.1).fit(x, y)
    assert clone(used).get_params() == used.get_params() and not hasattr(clone(used), "fit_")
    wide = 10 * x - 3
    used.set_params(order=None, constraints=(), lam=None).fit(wide, y)
    np.testing.assert_array_equal(used.predict(wide), MeshRegressor().fit(wide, y).predict(wide))
    assert used.fit_.mesh.axes[0][-1] == wide.max()


def test_pipeline_gives_the_same_fit_in_other_units():
    x, y = sample(100, 2)
    x = x * [1e-6, 1e6] + [0, 1e7]
    piped = pickle.loads(pickle.dumps(make_pipeline(StandardScaler(), MeshRegressor()).fit(x, y)))
    plain = MeshRegressor().fit(x, 1e4 * y)
    np.testing.assert_allclose(piped.predict(x), plain.predict(x) / 1e4, atol=2e-3)


def test_grid_search_finds_the_penalty_of_a_step():
    x, y = sample(300, function=lambda x: x[:, 0] > 0.5)
    grid = {"penalty": [mbs.Sobolev(3, ell=2), mbs.Sobolev(1)], "lam": [3e-3, 10.0]}
    search = GridSearchCV(MeshRegressor(), grid, cv=3).fit(x, y, sample_weight=np.ones(300))
    assert search.best_params_ == {"penalty": mbs.Sobolev(1), "lam": 3e-3}


def test_of_too_many_columns_the_useful_and_the_constrained_are_kept():
    x, y = sample(200, 7, lambda x: np.cos(6 * x[:, 2]) + x[:, 5])
    frame = pd.DataFrame(x, columns=list("abcdefg"))
    regressor = MeshRegressor(lam=1e-5, max_features=3, constraints=mbs.Increasing(6))
    with pytest.warns(UserWarning, match=r"Using only \['c', 'f', 'g'\]"):
        regressor.fit(frame, y)
    assert regressor.model_.constraints == (mbs.Increasing(2),)
    assert regressor.score(frame, y) > 0.9
    with pytest.raises(mbs.DataError, match="feature names"):
        regressor.predict(frame[frame.columns[::-1]])


@pytest.mark.parametrize(
    "convert",
    [lambda frame: frame, lambda frame: pl.DataFrame({"day": frame["day"].to_numpy()}), np.asarray],
)
def test_dates_mean_the_same_at_any_resolution(convert):
    frame = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=9, unit="ns")})
    regressor = MeshRegressor().fit(convert(frame), np.arange(9))
    coarse = convert(frame.astype("datetime64[ms]"))
    np.testing.assert_allclose(regressor.predict(coarse), np.arange(9), atol=1e-6)


def test_weights_by_hand():
    regressor = MeshRegressor(mesh_size=2, order=1, ell=1, lam=0.5)
    regressor.fit([[0], [1], [9]], [0, 4, 99], sample_weight=[3, 1, 0])
    np.testing.assert_allclose(regressor.predict([[0], [1]]), [1 / 3, 3])


def test_at_a_given_lam_and_mesh_a_weight_is_that_many_copies():
    x, y = sample(40, 2)
    counts = np.random.default_rng(0).integers(0, 4, 40)
    weighted = MeshRegressor(8, lam=1e-4).fit(x, y, counts)
    copied = MeshRegressor(8, lam=1e-4).fit(x.repeat(counts, axis=0), y.repeat(counts))
    np.testing.assert_allclose(weighted.predict(x), copied.predict(x), atol=1e-9)


def test_tuning_heeds_weights():
    x, y = sample(200)
    y[::2] += np.random.default_rng(1).normal(0, 10, 100)
    assert error(MeshRegressor().fit(x, y, np.tile([1e-4, 1], 100)), wave, x) < 0.06


def test_a_splitter_counts_the_rows_of_zero_weight():
    x, y = sample(60)
    weights = 1.0 * (np.arange(60) % 3 > 0)  # leaves each quarter of the rows ten
    regressor = MeshRegressor(20, 2, 1, cv=KFold(4)).fit(x, y, weights)
    model = mbs.Model(mbs.Mesh.regular(20), mbs.Sobolev(2), rescale=True)
    tuning = model.tune(x, y, "cv", 30, np.arange(60) // 15, weights=weights)
    assert regressor.lam_ == pytest.approx(tuning.best.lam)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": mbs.Sobolev(1) + 0.1 * mbs.Sobolev(2, ell=2)},
        {"penalty": mbs.Sobolev(3), "k": 2, "interpolation": "spline", "loss": mbs.Huber(0.1)},
        {"penalty": mbs.Sobolev(2), "loss": mbs.Quantile(0.8), "constraints": [mbs.Convex()]},
    ],
)
def test_flat_parameters_declare_the_same_model(options):
    x, y = sample(50)
    regressor = MeshRegressor(15, lam=1e-3, solver="clarabel", **options).fit(x, y)
    fit = mbs.Model(mbs.Mesh.regular(15), rescale=True, **options).fit(x, y, 1e-3)
    assert regressor.fit_.solver == "clarabel"
    assert regressor.fit_.objective == pytest.approx(fit.objective, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"interpolation": "rising"},
        {"interpolation": "rising", "k": 3},
        {"interpolation": "spline"},
        {"interpolation": "local"},
        {"solver": "admm"},
        {"solver": "direct"},
        {"solver": "clarabel"},
        {"criterion": "gcv"},
        {"criterion": "bic"},
        {"ell": 1.5},
        {"order": 3},
        {"mesh_size": 8},
        {"rescale": False},
        {"loss": mbs.Huber(0.2)},
        {"loss": mbs.Absolute()},
        {"constraints": mbs.Bounded(-2, 2)},
    ],
    ids=str,
)
@pytest.mark.parametrize("p", [1, 2])
def test_one_parameter_is_fixed_and_the_rest_are_chosen(options, p):
    x, y = sample(60, p)
    assert error(MeshRegressor(**options).fit(x, y), wave, x) < 0.1  # the noise


def test_increasing_at_lam_zero_is_isotonic_regression():
    x, y = np.arange(20.0)[:, None], sample(20)[1] + np.arange(20) / 5
    regressor = MeshRegressor(20, lam=0, constraints=mbs.Increasing()).fit(x, y)
    expected = IsotonicRegression().fit_transform(x[:, 0], y)
    np.testing.assert_allclose(regressor.predict(x), expected, atol=1e-3)


def test_bounds_hold_beyond_the_data():
    x, y = sample(50, function=lambda x: x[:, 0])
    regressor = MeshRegressor(lam=1.0, constraints=mbs.Bounded(0, 1)).fit(x, y)
    np.testing.assert_allclose(regressor.predict([[-5], [5]]), 0.5, atol=0.5 + 1e-6)


def test_likelihood_losses_predict_the_mean():
    x, _ = sample(1000)
    rng, mean = np.random.default_rng(1), np.exp(1 + wave(x))
    counts = MeshRegressor(loss=mbs.Poisson()).fit(x, rng.poisson(mean))
    assert np.mean(np.abs(counts.predict(x) / mean - 1)) < 0.08
    classes = MeshRegressor(loss=mbs.Logistic()).fit(x[:100], x[:100, 0] > 0.5)  # separable
    np.testing.assert_allclose(classes.predict([[0.1], [0.9]]), [0, 1], atol=0.05)


def test_a_periodic_column_wraps_round_beside_an_ordinary_one():
    def daily(x):
        return np.cos(2 * np.pi * x[:, 0]) + x[:, 1]

    x, y = sample(200, 2, daily)
    regressor = MeshRegressor(periodic=[True, False], bounds=[(0, 1), None]).fit(x, y)
    np.testing.assert_allclose(regressor.predict(x + [3, 0]), regressor.predict(x), atol=1e-9)
    assert error(regressor, daily, x) < 0.04


@pytest.mark.parametrize("p", [1, 2])
def test_the_default_lam_maximises_the_restricted_likelihood(p):
    x, y = sample(40, p, lambda x: np.sin(6 * x.prod(axis=1)))
    regressor = MeshRegressor(8, order=3, ell=2).fit(x, y)
    model = regressor.model_
    pieces = model.discretize(x)
    design, matrix = pieces.interpolation.toarray(), 0
    for index, scale in zip(model.penalty.orders, model.penalty.scales, strict=True):
        rows, widths = pieces.differences[index]
        matrix = matrix + scale * (rows.T @ (widths[:, None] * rows.toarray()))
    free = 3 * p

    def score(log_lam):
        normal = design.T @ design / 40 + np.exp(log_lam) * matrix
        objective = y @ (y - design @ np.linalg.solve(normal, design.T @ y / 40))
        determinants = np.linalg.slogdet(normal)[1] - (8**p - free) * log_lam
        return (40 - free) * np.log(objective) + determinants

    assert score(np.log(regressor.lam_)) < minimize_scalar(score, bounds=(-25, -5)).fun + 0.05


def test_smooth_data_get_ell_2_and_jumps_get_ell_1():
    penalty = MeshRegressor().fit(*sample(100)).model_.penalty
    assert (penalty.ell, penalty.orders) == (2, ((2,), (3,), (4,)))
    x, y = sample(1000, function=lambda x: np.floor(5 * x[:, 0]) % 2)
    assert MeshRegressor().fit(x, y).model_.penalty.ell == 1


@pytest.mark.parametrize("p", [2, 3, 4])
def test_a_sum_of_curves_costs_few_degrees_of_freedom(p):
    x, y = sample(250, p)
    assert error(MeshRegressor().fit(x, y), wave, x) < 0.1 * np.sqrt(25 / 250)


def test_an_interaction_with_no_marginal_effect_is_found():
    def box(x):
        return np.sin(2 * np.pi * x).prod(axis=1)

    x, y = sample(250, 2, box)
    assert error(MeshRegressor().fit(x, y), box, x) < 0.07


def test_constant_binary_and_repeated_columns():
    x, _ = sample(100, 2)
    x = np.column_stack([x[:, 0], np.full(100, 7), x[:, 1] > 0.5])
    y = wave(x) + np.random.default_rng(1).normal(0, 0.1, 100)
    regressor = MeshRegressor().fit(x, y)
    assert regressor.features_.tolist() == [0, 2] and error(regressor, wave, x) < 0.05
    twice = x[:, [0, 0, 2]]
    assert error(MeshRegressor().fit(twice, y), wave, twice) < 0.1


@pytest.mark.parametrize(("loss", "expected"), [(None, 3), (mbs.Absolute(), 2)])
def test_with_no_column_that_varies_the_fit_is_the_best_constant(loss, expected):
    regressor = MeshRegressor(loss=loss).fit(np.ones((3, 2)), [1, 2, 6])
    np.testing.assert_allclose(regressor.predict([[1, 1], [-4, 9]]), expected, atol=1e-4)


@pytest.mark.parametrize("rows", [1, 2, 3, 5, 25])
@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.filterwarnings("error")
def test_a_constant_y_is_predicted_from_any_number_of_rows(rows, p):
    regressor = MeshRegressor().fit(sample(rows, p)[0], np.full(rows, 5))
    np.testing.assert_allclose(regressor.predict(3 * sample(9, p, seed=1)[0]), 5)


@pytest.mark.parametrize("p", [1, 2])
def test_heavy_tails_leave_the_bulk_resolved(p):
    def saturating(x):
        return np.tanh(x).sum(axis=1)

    rng = np.random.default_rng(0)
    x, fresh = rng.standard_cauchy((2, 280, p))
    regressor = MeshRegressor().fit(x, saturating(x) + rng.normal(0, 0.1, 280))
    assert error(regressor, saturating, fresh) < 0.1


def test_one_wild_x_does_not_flatten_the_rest():
    x, y = sample(200)
    regressor = MeshRegressor().fit(np.vstack([x, [1e9]]), np.append(y, 0))
    assert error(regressor, wave, x) < 0.06


def test_extrapolation_follows_a_line_but_not_a_flick_at_the_edge():
    x = np.linspace(0, 1, 11)[:, None]
    line = MeshRegressor().fit(x, 2 * x[:, 0])
    np.testing.assert_allclose(line.predict([[-30], [1.2]]), [-60, 2.4])
    flick = MeshRegressor(11, lam=0).fit(x, x[:, 0] == 1)
    np.testing.assert_allclose(flick.predict([[1.1], [1.5], [4]]), [2, 2, 4])
    assert flick.set_params(extrapolate="linear").predict([[4]]) == pytest.approx(31)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mesh_size": (5, 5)}, "2 entries but X has 1"),
        ({"mesh_size": 1}, "mesh_size"),
        ({"order": 1.5}, "order"),
        ({"ell": 0.5}, "ell"),
        ({"lam": -1}, "lam"),
        ({"penalty": "l1"}, "declaration"),
        ({"penalty": mbs.Sobolev(1), "order": 1}, "either"),
        ({"penalty": mbs.Sobolev.axial(1, 2)}, "X has 1"),
        ({"loss": "huber"}, "declaration"),
        ({"constraints": mbs.Increasing(1)}, "names no column"),
        ({"periodic": True}, "needs bounds"),
        ({"solver": "admm", "ell": 2}, "cannot take"),
        ({"solver": "fast"}, "solver"),
        ({"criterion": "aic"}, "criterion"),
        ({"cv": 1}, "cv"),
        ({"max_features": 9}, "max_features"),
        ({"extrapolate": "none"}, "extrapolate"),
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(options, message):
    with pytest.raises(mbs.SpecError, match=message):
        MeshRegressor(**options).fit(*sample(30))


def test_bad_data_are_refused():
    x, y = sample(30)
    with pytest.raises(mbs.DataError, match="NaN"):
        MeshRegressor().fit(x, y * np.nan)
    with pytest.raises(mbs.DataError, match="Negative"):
        MeshRegressor().fit(x, y, -np.ones(30))
    with pytest.raises(mbs.DataError, match="outside"):
        MeshRegressor(bounds=(0, 0.5)).fit(x, y)
    with pytest.raises(mbs.DataError, match="Poisson"):
        MeshRegressor(loss=mbs.Poisson()).fit(x, y - 5)


@pytest.mark.parametrize("seed", [0, 2])
def test_correlated_noise_that_only_the_winner_shows_is_found_in_any_units(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.arange(300), rng.random(300)])
    y = 5 * (x[:, 1] > 0.5) + lfilter([0.3], [1, -0.6], rng.normal(size=300))
    unit = 2.0**10  # scales y without rounding, which REML's flat ridge here would magnify
    small, large = MeshRegressor().fit(x, y / unit), MeshRegressor().fit(x, y * unit)
    assert large.predict(x) / unit == pytest.approx(small.predict(x) * unit, abs=0.02)
    assert "The rows are not independent" in str(small.fit_.summary())
