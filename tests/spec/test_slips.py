"""What a new user trips on says what to write instead."""

import numpy as np
import pytest

import mbs_model as mbs

MODEL = mbs.Model(mbs.Mesh.quantile(100), mbs.Sobolev(2))


def test_a_model_says_that_its_fit_predicts():
    with pytest.raises(AttributeError, match=r"fit = model\.fit\(x, y\), then fit\.predict"):
        MODEL.predict([1.0])


@pytest.mark.parametrize("sizes", [(30, 30), (5, 6, 7)])
def test_sizes_given_apart_are_put_in_a_tuple(sizes):
    with pytest.raises(mbs.SpecError) as caught:
        mbs.Mesh.regular(*sizes)
    assert f"Mesh.regular({sizes})" in str(caught.value)


@pytest.mark.parametrize(
    ("options", "call"),
    [
        ({"loss": mbs.Poisson}, "Poisson()"),
        ({"loss": mbs.Quantile}, "Quantile(tau)"),
        ({"constraints": mbs.Increasing}, "Increasing()"),
        ({"constraints": [mbs.Convex]}, "Convex()"),
    ],
)
def test_a_class_is_to_be_called(options, call):
    with pytest.raises(mbs.SpecError) as caught:
        mbs.Model(MODEL.mesh, MODEL.penalty, **options)
    assert f"Call it: {call}" in str(caught.value)


@pytest.mark.parametrize(
    "mesh", [mbs.Mesh.regular(100), mbs.Mesh.quantile(100), mbs.Mesh.at_data()]
)
def test_the_mesh_of_a_fit_prints_in_one_line(mesh):
    x = np.random.default_rng(0).random(100)
    placed = mbs.Model(mesh, MODEL.penalty).fit(x, x, 1.0).mesh
    assert len(repr(placed)) < 100 and "100" in repr(placed)
    model = mbs.Model(placed, MODEL.penalty)
    assert eval(repr(model), vars(mbs).copy()) == model
