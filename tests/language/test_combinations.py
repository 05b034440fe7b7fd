"""`Derivative`, and penalties on its combinations."""

import pickle

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from samples import sample, uneven

import mbs_model as mbs
from mbs_model import Derivative as D
from mbs_model import Mesh, Model, Sobolev

LAPLACIAN = D(2, 0) + D(0, 2)


def test_a_plain_derivative_is_its_multi_index():
    assert Sobolev(D(2)) == Sobolev(2) == Sobolev(D(2) + D(1) - D(1)) == Sobolev(D(2) + 0 * D(0))
    assert Sobolev([D(1, 0), (0, 1)]) == Sobolev.axial(1, 2)
    assert Sobolev([D(1), D(2)], scales={D(2): 3, (1,): 1}).scales == (1, 3)


def test_combinations_are_values():
    wave = D(2) + np.float64(4) * D(0)
    assert wave == 4 * D(0) + D(2) == sum([D(2), D(0) * 8 / 2]) != D(2) - 4 * D(0)
    for value in (wave, -wave, Sobolev(wave, 2), Sobolev([LAPLACIAN, (1, 0)], scales=[1, 2])):
        assert eval(repr(value), vars(mbs)) == value == pickle.loads(pickle.dumps(value))
        assert hash(eval(repr(value), vars(mbs))) == hash(value)
    assert r"\frac{\partial^{2} f}{\partial x^{2}} + 4 \, f" in Sobolev(wave)._repr_latex_()


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Sobolev(D(2) - D(2)), "cancels"),
        (lambda: Sobolev(0.1 * 3 * D(1) - 0.3 * D(1)), "cancels"),
        (lambda: D(2) + D(0, 1), "one order per predictor"),
        (lambda: Sobolev([D(2), D(0, 1)]), "one order per predictor"),
        (lambda: Sobolev([LAPLACIAN, LAPLACIAN]), "repeats"),
        (lambda: np.nan * D(1), "finite"),
        (lambda: D(1) / 0, "divided by 0"),
        (lambda: D(-1), "order"),
        (lambda: D(), "predictors"),
        (lambda: Model(Mesh.regular(2), Sobolev(D(2) + D(0))), "at least 3"),
    ],
)
def test_a_bad_combination_is_refused(declare, message):
    with pytest.raises(mbs.SpecError, match=message):
        declare()


def test_an_even_mesh_gives_the_usual_stencils():
    line = Model(Mesh.regular(5, (0, 2)), Sobolev(D(2) + 3 * D(1) + 7 * D(0))).discretize([1])
    ((matrix, weights),) = line.differences.values()
    assert_allclose(matrix.toarray()[0], [4 - 3, -8 + 7, 4 + 3, 0, 0])
    assert_allclose(weights, 0.5)
    plane = Model(Mesh.regular(3, (0, 2)), Sobolev(LAPLACIAN)).discretize([[1, 1]])
    assert plane.differences[LAPLACIAN][0].toarray().tolist() == [[0, 1, 0, 1, -4, 1, 0, 1, 0]]


@pytest.mark.parametrize("rescale", [False, True])
@pytest.mark.parametrize("periods", [(None, None), (3.3, None)])
@pytest.mark.parametrize("entry", [LAPLACIAN, D(0, 2) + D(2, 0), D(0, 0) - 2 * D(3, 1) + D(1, 0)])
def test_uneven_meshes_match_the_reference(entry, periods, rescale):
    mesh = Mesh(3 * uneven(7), 20 * uneven(5, 1), periods=periods)
    found = Model(mesh, Sobolev(entry), 0, rescale=rescale).discretize([[1, 1]]).differences[entry]
    matrix, weights, _ = reference.combination(mesh.axes, periods, entry, rescale)
    assert_allclose(found[0].toarray(), matrix, atol=1e-12 * abs(matrix).max())
    assert_allclose(found[1], weights)


def test_models_that_are_rescaled_differently_differ():
    mesh, pair = Mesh.regular(5), [Sobolev(LAPLACIAN), Sobolev(D(0, 2) + D(2, 0))]
    assert len({Model(mesh, penalty) for penalty in pair}) == 1
    assert len({Model(mesh, penalty, rescale=True) for penalty in pair}) == 2


@pytest.mark.parametrize("size", [30, 3000])
@pytest.mark.parametrize("ell", [1, 2])
def test_a_stiff_l_spline_is_least_squares_on_its_waves(ell, size):
    x, h = np.linspace(0, 1, size), 1 / (size - 1)
    y = np.sin(9 * x) + x + np.random.default_rng(0).normal(0, 0.1, size)
    waves = np.column_stack([f(2 / h * np.arcsin(4 * h) * x) for f in (np.sin, np.cos)])
    fit = Model(Mesh.at_data(), Sobolev(D(2) + 64 * D(0), ell)).fit(x, y, 1e7)
    assert_allclose(fit.values, waves @ np.linalg.lstsq(waves, y)[0], atol=1e-6)
    assert fit.df == pytest.approx(2, abs=1e-3)


def test_a_function_that_grows_past_the_range_of_floats_is_still_free():
    x = np.linspace(0, 1, 1500)
    growth = ((1 + 0.3) / (1 - 0.3)) ** np.arange(-1499.0, 1)
    fit = Model(Mesh.at_data(), Sobolev(D(1) - 0.6 * 1499 * D(0))).fit(x, growth, 1e3)
    assert_allclose(fit.values, growth, atol=1e-9)


def test_a_laplacian_frees_the_harmonic_functions():
    x = np.indices((12, 12)).reshape(2, -1).T
    y, model = x[:, 0] ** 2 - x[:, 1] ** 2, Model(Mesh.regular(12), Sobolev(LAPLACIAN, 2))
    fit = model.fit(x, y, 1e8)
    assert_allclose(fit.values.ravel(), y, atol=1e-7)
    assert fit.df == pytest.approx(44, abs=1e-2)
    for undetermined in (model, mbs.Additive(mbs.Smooth([0, 1], model.mesh, model.penalty))):
        with pytest.raises(mbs.DataError, match="small first-order term"):
            undetermined.fit(*sample(30, 2), 1.0)


def test_the_right_frequency_halves_the_error():
    rng, errors = np.random.default_rng(0), []
    models = [Model(Mesh.regular(200), Sobolev(q, 2)) for q in (D(2) + 900 * D(0), 2)]
    for x in rng.random((10, 150)):
        y = np.sin(30 * x) + rng.normal(0, 0.5, 150)
        fits = (model.tune(x, y, "reml", 1).best for model in models)
        errors.append([np.std(fit.predict(x) - np.sin(30 * x)) for fit in fits])
    tailored, plain = np.mean(errors, axis=0)
    assert tailored < plain / 2


def test_a_term_that_pays_for_its_constant_is_centred_and_has_the_models_band():
    x, y = sample(100)
    term = mbs.Smooth(0, Mesh.regular(20), Sobolev(D(2) + 25 * D(0), 2))
    fit = mbs.Additive(term).fit(x, y, 1e-5)
    assert abs(fit.terms[0].predict(x).mean()) < 1e-10
    rows = np.column_stack(
        [np.ones(100), reference.interpolation(fit.terms[0].mesh.axes, [None], x, 1, "tensor")]
    )
    d, v, _ = reference.combination(fit.terms[0].mesh.axes, [None], D(2) + 25 * D(0), True)
    hessian = rows.T @ rows + np.pad(100 * 1e-5 * d.T * v @ d, (1, 0))
    variances = fit.dispersion * np.einsum("ij,ji->i", rows, np.linalg.solve(hessian, rows.T))
    assert_allclose(fit.standard_error(x), np.sqrt(variances), rtol=1e-6)
