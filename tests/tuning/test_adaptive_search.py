"""On a costly problem, cross-validation skips lams and solves loosely, and chooses as well."""

import numpy as np
import pytest
from samples import sample

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev
from mbs_model.tuning.race import FoldScores, Race

COSTLY = {
    "surface": (Model(Mesh.regular(24), Sobolev.bounded_variation(2)), 2),
    "bilinear": (Model(Mesh.regular(11), Sobolev.total(2, 2)), 2),
    "ell inf": (Model(Mesh.regular(100), Sobolev(2, ell=np.inf)), 1),
    "counts": (Model(Mesh.regular(100), Sobolev(2), loss=mbs.Poisson()), 1),
}


@pytest.mark.parametrize("case", COSTLY)
def test_it_chooses_as_a_full_search_does(case):
    model, dimension = COSTLY[case]
    x, y = sample(2500, dimension, model.loss)
    thrifty = model.tune(x, y, "cv", 25, folds=3)
    grid = np.geomspace(thrifty.lams[0], thrifty.lams[-1], 25)
    full = model.tune(x, y, "cv", grid, folds=3)
    places = np.abs(np.log(grid / thrifty.lams[:, None])).argmin(axis=1)

    assert len(thrifty.lams) < 20 and len(full.lams) == 25
    np.testing.assert_allclose(thrifty.lams, grid[places])
    behind = full.scores[places] - full.scores.min()
    allowed = 0.1 * behind + 1e-3 * abs(full.scores.min())
    assert (np.abs(thrifty.scores - full.scores[places]) <= allowed).all()
    assert behind[thrifty.scores.argmin()] <= 2e-4 * abs(full.scores.min())
    assert thrifty.one_se.lam == pytest.approx(full.one_se.lam)


@pytest.mark.parametrize("ell", [1, 2])
def test_a_fit_races_to_the_lam_that_tune_finds(ell):
    model, (x, y) = Model(Mesh.regular(70), Sobolev.axial(1, 2, ell=ell), 0), sample(20_000, 2)
    tuning = model.tune(x, y, n_jobs=1)
    assert model.fit(x, y).lam == tuning.best.lam
    lams = tuning.best.lam * np.array([1.5, 1, 1 / 1.5])
    assert model.tune(x, y, lams=lams).best.lam == tuning.best.lam


@pytest.mark.parametrize(
    "model",
    [Model(Mesh.regular(300), Sobolev(2)), Model(Mesh.regular(6), Sobolev.axial(1, 2))],
    ids=["plain curve", "small surface"],
)
def test_a_cheap_problem_scores_every_lam(model):
    x, y = sample(500, len(model.penalty.orders[0]))
    assert len(model.tune(x, y, "cv", 25).lams) >= 25


@pytest.mark.parametrize("best", [0, 1, 17, 30, 48, 49])
@pytest.mark.parametrize("error", [0.0, 7.0, 200.0])
def test_the_search_finds_the_deeper_of_two_valleys(best, error):
    places = np.arange(50)
    values = np.minimum((places - best) ** 2, 9 + (places - (best + 20) % 50) ** 2.0)

    def score(folds, at, may_stop):
        return [FoldScores(1000 + values[at] + error * (-1) ** fold, 1, 5000) for fold in folds]

    whole, quick = (Race(score, 2, 50).run(True, scores_all).values for scores_all in (True, False))
    assert np.nanargmin(whole) == np.nanargmin(quick) == best
    assert np.isnan(quick).sum() >= 35 and np.isnan(whole).sum() >= 20
    assert (whole <= 1000.001 + error).argmax() == (values <= error).argmax()


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("ell", [1, 2])
@pytest.mark.parametrize("mesh", [mbs.Mesh.regular(400), mbs.Mesh.at_data()], ids=repr)
def test_a_count_of_lams_scores_as_those_lams_do(mesh, ell, order):
    rng = np.random.default_rng(0)
    x = rng.random(120) ** 2
    y, model = rng.normal(np.sin(9 * x), 0.2), mbs.Model(mesh, mbs.Sobolev(order, ell))
    counted = model.tune(x, y, lams=8)
    np.testing.assert_allclose(counted.scores, model.tune(x, y, lams=counted.lams).scores, 1e-4)
