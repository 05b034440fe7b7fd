"""``tune``: its scores against refitting by hand, and the lam that it picks."""

import pickle
from math import inf

import numpy as np
import pandas as pd
import polars as pl
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from samples import sample
from sklearn import model_selection

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev
from mbs_model.data.folds import deal

MESH, RING = Mesh.regular(10, (0, 1)), Mesh.regular(10, (0, 1), periodic=True)
CURVE = Model(MESH, Sobolev(2))
X, Y = sample(90)
WEIGHTS, LABELS, LAMS = np.linspace(0.3, 3, 90), np.arange(90) % 7 % 3, [1e-3, 1e-1, 1e-4]
WITH_DF = [
    CURVE,
    Model(RING, Sobolev(3, 2), interpolation="spline"),
    Model(MESH, Sobolev(0, 2) + Sobolev(1, 2)),
    Model(Mesh.regular(4, (0, 1)), Sobolev.total(2, 2, 2)),
    Model(MESH, Sobolev(2, 2), loss=mbs.Huber(0.2)),
    Model(MESH, Sobolev(2), loss=mbs.Poisson()),
    Model(MESH, Sobolev(2, 2), loss=mbs.Logistic()),
]
WITHOUT_DF = [
    Model(MESH, Sobolev(2, 1.5)),
    Model(MESH, Sobolev(2, 2), loss=mbs.Quantile(0.7)),
    Model(MESH, Sobolev(2, 2), constraints=[mbs.Bounded(0.2), mbs.Concave()]),
]


def data_for(model):
    return sample(90, len(model.penalty.terms[0].orders[0]), model.loss)


def by_hand(model, x, y, splits, lams=LAMS):
    """The weighted mean of the folds' held-out losses, and its standard error."""
    losses, shares = [], []
    for train, test in splits:
        fits = [model.fit(x[train], y[train], lam, weights=WEIGHTS[train]) for lam in lams]
        rows = [reference.losses(model.loss, y[test], f.predict(x[test], link=True)) for f in fits]
        losses.append(np.average(rows, axis=1, weights=WEIGHTS[test]))
        shares.append(WEIGHTS[test].sum())
    scores = np.average(losses, axis=0, weights=shares)
    variance = np.average((losses - scores) ** 2, axis=0, weights=shares)
    return scores, np.sqrt(variance / (len(losses) - 1))


def splits_of(labels):
    return [(labels != label, labels == label) for label in np.unique(labels)]


@pytest.mark.parametrize("model", WITH_DF + WITHOUT_DF, ids=range(10))
def test_cross_validation_is_refitting_by_hand(model):
    x, y = data_for(model)
    tuning = model.tune(x, y, "cv", LAMS, LABELS, weights=WEIGHTS)
    scores, errors = by_hand(model, x, y, splits_of(LABELS))
    assert tuning.lams.tolist() == LAMS
    assert_allclose(tuning.scores, scores, rtol=1e-5)
    assert_allclose(tuning.errors, errors, rtol=1e-3)
    near = scores <= scores.min() + errors[scores.argmin()]
    for fit, lam in ((tuning.best, LAMS[scores.argmin()]), (tuning.one_se, max(near * LAMS))):
        assert fit.lam == lam
        assert_allclose(fit.values, model.fit(x, y, lam, weights=WEIGHTS).values, atol=1e-4)


@pytest.mark.parametrize("model", WITH_DF, ids=range(7))
def test_gcv_and_bic_follow_their_formulas(model):
    (x, y), weights, n = data_for(model), WEIGHTS * (np.arange(90) > 4), 85
    fits = [model.fit(x, y, lam, weights=weights) for lam in LAMS]
    df, perfect = np.array([fit.df for fit in fits]), reference.perfect_losses(model.loss, y)
    rows = [reference.losses(model.loss, y, fit.predict(x, link=True)) - perfect for fit in fits]
    loss = np.average(rows, axis=1, weights=weights)
    is_likelihood = isinstance(model.loss, mbs.Poisson | mbs.Logistic)
    misfit = 2 * weights.sum() * loss if is_likelihood else n * np.log(loss)
    for name, scores in {"gcv": loss / (1 - df / n) ** 2, "bic": misfit + df * np.log(n)}.items():
        tuning = model.tune(x, y, name, LAMS, weights=weights)
        assert_allclose(tuning.scores, scores, rtol=1e-5)
        assert tuning.best.lam == LAMS[scores.argmin()] and tuning.one_se is None


@pytest.mark.parametrize("model", [CURVE, WITH_DF[4]], ids=["squared", "huber"])
@pytest.mark.parametrize(
    "splitter",
    [
        model_selection.KFold(3, shuffle=True, random_state=0),
        model_selection.TimeSeriesSplit(3),
        model_selection.ShuffleSplit(2, random_state=0),
        model_selection.PredefinedSplit(LABELS - 1),
    ],
    ids=lambda splitter: type(splitter).__name__,
)
def test_a_splitter_or_its_splits(splitter, model):
    scores, _ = by_hand(model, X, Y, splitter.split(X))
    for folds in (splitter, splitter.split(X), list(splitter.split(X))):
        assert_allclose(model.tune(X, Y, "cv", LAMS, folds, weights=WEIGHTS).scores, scores, 1e-5)


NAMES = np.array(["north", "south", "east"])[LABELS]


@pytest.mark.parametrize(
    "labels",
    [
        LABELS.tolist(),
        LABELS / 2 - 7,
        LABELS[:, None],
        LABELS.astype("M8[Y]"),
        NAMES.tolist(),
        pd.Series(NAMES, dtype="category"),
        pd.DataFrame({"region": NAMES}),
        pl.Series(NAMES),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels_of_any_type(labels):
    scores, _ = by_hand(CURVE, X, Y, splits_of(LABELS))
    assert_allclose(CURVE.tune(X, Y, "cv", LAMS, labels, weights=WEIGHTS).scores, scores, 1e-7)


def test_as_many_folds_as_rows_leave_one_out():
    model = Model(MESH, Sobolev(2, 2))
    scores, _ = by_hand(model, X, Y, splits_of(np.arange(90)), [1e-4])
    for folds in (90, 10**6, model_selection.LeaveOneOut()):
        assert_allclose(model.tune(X, Y, "cv", [1e-4], folds, weights=WEIGHTS).scores, scores)


def test_folds_share_the_mesh_of_all_the_rows():
    tuning = Model(Mesh.quantile(8), Sobolev(2, 2)).tune(X, Y, "cv", LAMS, LABELS)
    fixed = Model(tuning.best.mesh, Sobolev(2, 2)).tune(X, Y, "cv", LAMS, LABELS)
    assert_allclose(tuning.best.mesh.axes[0], np.quantile(X, np.linspace(0, 1, 8)))
    assert_allclose(tuning.scores, fixed.scores)


def test_the_seed_fixes_the_folds():
    first, again, other = (CURVE.tune(X, Y, "cv", LAMS, seed=seed).scores for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).all()


@pytest.mark.parametrize("model", [CURVE, WITH_DF[4], WITHOUT_DF[0]], ids=range(3))
def test_n_jobs_changes_nothing(model):
    serial, parallel = (model.tune(X, Y, "cv", LAMS, n_jobs=n).scores for n in (None, 2))
    assert_allclose(parallel, serial, rtol=1e-12)


def test_fit_with_no_lam_is_the_best_of_tune():
    tuning = pickle.loads(pickle.dumps(CURVE.tune(X, Y, weights=WEIGHTS)))
    assert_array_equal(CURVE.fit(X, Y, weights=WEIGHTS).values, tuning.best.values)
    assert tuning.best.lam == tuning.lams[tuning.scores.argmin()] <= tuning.one_se.lam


@pytest.mark.parametrize("criterion", ["cv", "gcv", "bic"])
@pytest.mark.parametrize("ell", [1, 2])
def test_the_grid_widens_when_the_roughest_fit_scores_best(ell, criterion):
    x, values = sample(300)[0], np.random.default_rng(0).normal(size=10)
    y, model = np.interp(x, MESH.axes[0], values), Model(MESH, Sobolev(2, ell))
    tuning, plain = model.tune(x, y, criterion, 12), model.path(x, y, 12)
    assert len(tuning.lams) == len(tuning.scores) > 12 and tuning.best.lam < plain.lams[-1]
    assert_allclose(tuning.lams[:12], plain.lams)
    assert_allclose(tuning.best.values, values, atol=1e-4)
    assert len(model.tune(x, y, criterion, plain.lams).lams) == 12


@pytest.mark.parametrize(
    ("ell", "criterion"),
    [(ell, "cv") for ell in (1, 1.5, 2, 10, inf)] + [(1, "bic"), (2, "gcv"), (2, "bic")],
)
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e5, 1e-9), (1e-4, 1e7)])
def test_the_choice_does_not_depend_on_units(x_unit, y_unit, ell, criterion):
    model = Model(Mesh.regular(12), Sobolev(2, ell))
    plain = model.tune(X, Y, criterion, 6, 3).best
    scaled = model.tune(x_unit * (X + 5), y_unit * (Y - 40), criterion, 6, 3).best
    assert_allclose(scaled.values / y_unit + 40, plain.values, atol=1e-4)


@pytest.mark.parametrize("criterion", ["cv", "gcv", "bic"])
@pytest.mark.parametrize("ell", [1, 2])
@pytest.mark.parametrize("mesh", [Mesh.regular(60), Mesh.regular(1000), Mesh.at_data()], ids=str)
def test_the_choice_is_near_the_best_that_the_truth_allows(mesh, ell, criterion):
    generator = np.random.default_rng(1)
    x = generator.uniform(size=400)
    truth, model = np.sin(9 * x), Model(mesh, Sobolev(2, ell))
    y = truth + 0.3 * generator.normal(size=400)
    errors = [np.mean((fit.predict(x) - truth) ** 2) for fit in model.path(x, y, 25)]
    assert 0 < np.argmin(errors) < 24
    assert np.mean((model.tune(x, y, criterion, 25).best.predict(x) - truth) ** 2) < 2 * min(errors)


def test_a_lam_that_some_fold_cannot_take_is_not_chosen():
    tuning = Model(Mesh.at_data(), Sobolev(2)).tune(X, Y, "cv", [0, 1e-3])
    assert tuning.scores[0] == inf and tuning.best.lam == tuning.one_se.lam == 1e-3


def test_a_fold_that_cannot_be_scored_is_reported():
    with pytest.warns(UserWarning, match="1 of the folds"):
        Model(MESH, Sobolev(1), loss=mbs.Poisson()).tune(X, np.arange(90) == 7, lams=LAMS)


def test_too_few_rows_to_hold_any_out():
    with pytest.raises(mbs.DataError, match="Give lam"):
        CURVE.fit([0, 1], [2, 3])


def test_fits_that_do_not_converge_are_reported():
    with pytest.warns(mbs.ConvergenceWarning) as caught:
        CURVE.tune(X, Y, "cv", LAMS, solver=mbs.ADMM(max_iter=2, variant="paper"))
    assert "choice may be off" in str(caught[0].message)


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "aic"},
        {"folds": 1},
        {"folds": 2.5},
        {"folds": None},
        {"folds": "loo"},
        {"folds": []},
        {"folds": LABELS[1:]},
        {"folds": 0 * LABELS},
        {"folds": [1, [2, 3]]},
        {"folds": [([0, 1], [900])]},
        {"folds": model_selection.GroupKFold()},
        {"folds": model_selection.KFold},
        {"seed": -1},
        {"n_jobs": 0},
    ],
    ids=lambda options: str(options)[:30],
)
def test_bad_arguments(options):
    with pytest.raises(mbs.SpecError, match=next(iter(options))):
        CURVE.tune(X, Y, **options)


@pytest.mark.parametrize("rows", [1003, 200_003])
def test_dealt_folds_are_balanced_and_random(rows):
    first, second = (deal(rows, 5, np.random.default_rng(seed)) for seed in (0, 1))
    assert len(first) == rows and np.ptp(np.bincount(first)) <= 1
    assert np.mean(first == second) == pytest.approx(0.2, abs=0.04)
