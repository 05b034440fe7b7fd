"""Random slopes, lams by level, tests of terms, contrasts and exclusions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mbs_model as mbs
from mbs_model import Additive, Factor, Linear, Mesh, Model, Smooth, Sobolev
from mbs_model.inference.significance import _tail

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def growth(seed=0):
    rng, (g, t) = np.random.default_rng(seed), np.indices((30, 10)).reshape(2, -1)
    y = 0.3 * t + rng.normal(0, 1, 30)[g] + rng.normal(0, 0.2, 30)[g] * t + rng.normal(0, 0.5, 300)
    return pd.DataFrame({"g": g, "t": 100.0 * t, "y": y})


MIXED = Additive(Linear("t"), Factor("g", random=True), Factor("g", random=True, by="t"))


def test_random_slopes_are_those_of_a_mixed_model(tmp_path):
    table = growth()
    options = {"groups": "g", "re_formula": "1", "vc_formula": {"slope": "0 + I(t / 100)"}}
    theirs, fit = (
        smf.mixedlm("y ~ t", table, **options).fit(method="nm", maxiter=2000),
        MIXED.fit(table, table.y),
    )
    slopes = fit.terms["g:t"]
    assert fit.dispersion == pytest.approx(theirs.scale, rel=0.01)
    assert fit.terms["g"].sd == pytest.approx(theirs.cov_re.iloc[0, 0] ** 0.5, rel=0.02)
    assert slopes.sd == pytest.approx(theirs.vcomp[0] ** 0.5 / 100, rel=0.02)
    assert fit.terms["t"].standard_errors[0] == pytest.approx(theirs.bse["t"], rel=0.02)
    expected = [effects.iloc[1] / 100 for effects in theirs.random_effects.values()]
    assert_allclose(slopes.coefficients, expected, atol=2e-5)
    assert fit.summary().smooths["g:t"].sd == slopes.sd and fit.terms["t"].sd is None

    own = fit.terms["t"].coefficients[0] + slopes.coefficients[table.g]
    assert_allclose(fit.predict(table, "t"), own)
    fit.save(tmp_path / "fit")
    loaded = mbs.load(tmp_path / "fit")
    assert loaded.model == fit.model and loaded.terms["g:t"].sd == pytest.approx(slopes.sd)
    assert_allclose(loaded.interval(table), fit.interval(table))
    assert fit.plot(table, table.y).figure.axes[2].get_ylabel() == "slope in t"


def test_fixed_slopes_by_level_are_those_of_least_squares():
    table = growth().query("g < 4")
    theirs = smf.ols("y ~ C(g):t", table).fit()
    term = Additive(Factor("g", by="t")).fit(table, table.y).terms["g:t"]
    assert_allclose([term.coefficients, term.standard_errors], [theirs.params[1:], theirs.bse[1:]])
    assert term.p_value == pytest.approx(theirs.f_pvalue)


def test_excluded_terms_need_no_columns_and_a_new_level_adds_their_spread():
    table = growth()
    fit, t, random = MIXED.fit(table, table.y), np.array([0.0, 500.0]), ["g", "g:t"]
    new, errors = {"t": t, "g": [99, 99]}, fit.standard_error({"t": t}, exclude=random)
    assert_allclose(fit.predict({"t": t}, exclude=random), fit.predict(new))
    spreads = np.hypot(fit.terms["g"].sd, t * fit.terms["g:t"].sd)
    assert_allclose(fit.standard_error(new), np.hypot(errors, spreads))
    assert errors[0] == pytest.approx(fit.summary().coefficients["intercept"].standard_error)
    assert np.ptp(fit.interval({"t": t}, exclude=[1, 2]), axis=0) == pytest.approx(
        3.94 * errors, rel=0.01
    )
    # One new child at two ages keeps its intercept; two children do not share theirs.
    same, other = (fit.contrast({"t": [0], "g": [98]}, {"t": [0], "g": [g]}) for g in (98, 99))
    assert same.standard_error == 0
    assert other.standard_error == pytest.approx(2**0.5 * fit.terms["g"].sd)
    for exclude, options in [("h", {}), ([0, 1, 2], {}), ("g", {"kind": "prediction"})]:
        with pytest.raises(mbs.SpecError):
            fit.interval(table, exclude=exclude, **options)


def test_a_contrast_is_that_of_least_squares():
    table = growth().query("g < 4")
    theirs = smf.ols("y ~ C(g) + t", table).fit()
    fit = Additive(Factor("g"), Linear("t")).fit(table, table.y)
    ours = fit.contrast({"g": [1, 3], "t": [50, 200]}, {"g": [2], "t": [100]}, 0.9)
    test = theirs.t_test([[0, 1, -1, 0, -50], [0, 0, -1, 1, 100]])
    assert_allclose(ours, [test.effect, test.sd, *test.conf_int(0.1).T])
    assert fit.terms["g"].p_value == pytest.approx(
        theirs.wald_test_terms(scalar=True).table.pvalue["C(g)"]
    )
    with pytest.raises(mbs.DataError, match="2 rows but b has 40"):
        fit.contrast(table[:2], table)


def test_a_contrast_on_a_curve_cancels_what_two_points_share():
    rng = np.random.default_rng(0)
    x = rng.random(300)
    fit = Model(Mesh.regular(21, (0, 1)), Sobolev(2, ell=2)).fit(x, x + rng.normal(size=300), 1e-4)
    estimate, error, *_ = fit.contrast(0.53, 0.51)
    assert estimate == pytest.approx(0.02 * fit.predict(0.52, 1))
    assert error == pytest.approx(0.02 * fit.standard_error(0.52, 1))
    pointwise, whole = (fit.contrast(x, 0.5, kind=kind) for kind in ("confidence", "simultaneous"))
    assert (whole.upper > pointwise.upper).all()


@pytest.mark.parametrize("order", [1, -1])
def test_a_factor_compares_its_groups_at_the_same_x(order):
    rng = np.random.default_rng(0)
    table = {
        "x": np.append(rng.beta(2, 3, 500), rng.beta(3, 2, 500)),
        "g": np.repeat(["a", "b"], 500),
    }
    y = 2 * table["x"] + rng.normal(0, 0.3, 1000)
    fit = Additive(*(Factor("g"), Smooth("x", by="g"))[::order]).fit(table, y)
    a, b = (table | {"g": np.full(1000, level)} for level in "ab")
    assert fit.terms["g"].coefficients[1] == pytest.approx(np.mean(fit.predict(b) - fit.predict(a)))
    assert fit.terms["g"].p_value > 0.1 and abs(fit.terms["x"].predict(a).mean()) < 1e-9


@pytest.mark.parametrize("terms", [(Factor("g"),), (), (Factor("g", True),)], ids=repr)
def test_a_level_with_one_row_is_fitted(terms):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        table = {"x": rng.random(100), "g": np.append("Ad"[seed % 2], rng.choice(list("abc"), 99))}
        y = rng.normal(size=100)
        fit = Additive(*terms, Smooth("x", by="g")).fit(table, y)
        assert fit.predict(table)[0] == pytest.approx(y[0])
        assert np.isfinite(fit.standard_error(table)).all()


@pytest.mark.parametrize("penalty", [None, Sobolev(2)], ids=repr)
def test_each_level_may_have_its_own_lam(penalty, tmp_path):
    rng = np.random.default_rng(1)
    table = {"x": (x := rng.random(1200)), "g": (g := rng.integers(6, size=1200))}
    truth = np.where(g == 0, 2 * np.sin(18 * x), x / 2)
    y = truth + rng.normal(0, 0.5, 1200)
    model = Additive(Factor("g"), Smooth("x", penalty=penalty, by=Factor("g"), shared=False))
    fit = model.fit(table, y)
    assert np.std((fit.predict(table) - truth)[g > 0]) < 0.07
    lams = fit.lams["x"]
    assert lams.shape == (6,) and lams[0] < lams[1:].min() / 20
    fit.save(tmp_path / "fit")
    for other in (mbs.load(tmp_path / "fit"), fit.model.fit(table, y, fit.lams)):
        assert other.model == fit.model
        assert_allclose(other.lams["x"], lams)
        assert_allclose(other.predict(table), fit.predict(table), atol=1e-5)
        assert_allclose(other.standard_error(table), fit.standard_error(table), rtol=0.01)
    # Each level is its own problem, whose loss is a share of the whole.
    declared = fit.model.terms[1]
    alone = Additive(Smooth("x", declared.mesh, declared.penalty, rescale=declared.rescale))
    own = alone.fit({"x": x[g == 0]}, y[g == 0], lams[0] / np.mean(g == 0))
    assert_allclose(own.predict({"x": x[g == 0]}), fit.predict(table)[g == 0], atol=1e-3)
    with pytest.raises(mbs.SpecError, match="each of its 6 levels"):
        model.fit(table, y, {"x": [1, 2]})


def test_codes_as_by_are_warned_of():
    table = growth().query("g < 3")
    with pytest.warns(UserWarning, match=r"by=Factor\('g'\)"):
        Additive(Factor("g"), Smooth("t", by="g")).fit(table, table.y)
    with pytest.raises(mbs.SpecError, match=r"by=Factor\('g'\)"):
        Additive(Smooth("t", by="g", shared=False)).fit(table, table.y)


NULL_TERMS = {
    "alone": [Smooth(0)],
    "steps": [Smooth(0, Mesh.at_data(), Sobolev(1)), Linear(1)],
    "surface": [Smooth([0, 1], Mesh.regular(6))],
    "random": [Factor(2, random=True), Smooth(1)],
}


@pytest.mark.parametrize("name", NULL_TERMS)
def test_a_null_term_is_seldom_rejected_and_a_real_one_is(name):
    rng, model = np.random.default_rng(0), Additive(*NULL_TERMS[name], noise="independent")
    x = np.column_stack([rng.random((150, 2)), rng.integers(10, size=150)])
    values = np.array([model.fit(x, 5 + rng.normal(size=150)).terms[0].p_value for _ in range(100)])
    assert 1 <= np.sum(values < 0.05) <= 10 and 10 <= np.sum(values < 0.2) <= 30
    effect = np.sin(10 * x[:, model.terms[0].columns[0]])
    assert model.fit(x, effect + rng.normal(size=150)).terms[0].p_value < 1e-3


def test_a_signal_too_rough_for_the_ladder_is_still_seen():
    x = np.arange(4000.0)
    y = np.sin(x / 2) + np.random.default_rng(0).normal(0, 0.5, 4000)
    assert Additive(Smooth(0, Mesh.regular(2000))).fit(x, y).terms[0].p_value < 1e-16


def test_a_balanced_random_factor_gets_the_f_test():
    table = growth().assign(y=np.random.default_rng(0).normal(size=300))
    fit = Additive(Factor("g", random=True)).fit(table, table.y, 1e-9)
    assert fit.terms[0].p_value == pytest.approx(
        smf.ols("y ~ C(g)", table).fit().f_pvalue, rel=1e-3
    )


def test_some_terms_have_no_test():
    x, y = np.random.default_rng(0).random((2, 100))
    for term in (
        Smooth(0, constraints=mbs.Increasing()),
        Smooth(0, Mesh.regular(9), Sobolev(2, 1.5)),
    ):
        assert Additive(term).fit(x, y, 1e-3).terms[0].p_value is None


@pytest.mark.parametrize("statistic", [0.3, 3.0, 8.0, 60.0])
def test_the_tail_of_a_sum_of_chi_squares(statistic):
    # Two pairs of equal weights give a difference of two exponentials.
    exact = (np.exp(-statistic / 2) - 0.2 * np.exp(-statistic / 0.4)) / 0.8
    assert _tail(statistic, np.array([0.2, 0.2, 1, 1]), np.inf) == pytest.approx(exact, rel=0.08)
    near = _tail(statistic, np.array([1, 1, 1.001]), 20)
    assert near == pytest.approx(stats.f.sf(statistic / 3, 3, 20), rel=0.05)
