"""What cross-validation asks of the solvers: which problems are cheap, and uncertified points."""

import numpy as np
import pytest
import reference
from samples import problem_of, sample

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev
from mbs_model.solvers.auto import is_cheap
from mbs_model.solvers.registry import as_solver

MESH = Mesh.regular(20, (0, 1))
LAMS = np.array([[1e-2], [1e-3], [1e-5]])
CHEAP = [Model(MESH, Sobolev(1), k=0), Model(MESH, Sobolev(2)), Model(MESH, Sobolev(2, 2))]
COSTLY = [
    Model(MESH, Sobolev(2, 1.5)),
    Model(MESH, Sobolev(1) + Sobolev(2)),
    Model(MESH, Sobolev(2), loss=mbs.Huber(0.3)),
    Model(MESH, Sobolev(2, 2), constraints=[mbs.Increasing()]),
    Model(Mesh.regular(5), Sobolev.axial(1, 2, 2)),
]


def quick_points(model, name):
    problem, method = problem_of(model, *sample(100, model.dimension)), as_solver(name)
    return problem, method.quick_points(method.prepare(problem), LAMS)


@pytest.mark.parametrize("model", CHEAP, ids=range(len(CHEAP)))
def test_the_quick_points_of_a_cheap_problem_are_optimal(model):
    problem, points = quick_points(model, "auto")
    assert is_cheap(problem)
    dense = reference.Problem(model, MESH, *sample(100))
    for x, (lam,) in zip(points, LAMS, strict=True):
        found = dense.objective(problem.lattice.values(x) + problem.shift, lam)
        assert found == pytest.approx(dense.objective(dense.solve(lam), lam), rel=1e-6)
    assert quick_points(model, "interior_point")[1] == []


@pytest.mark.parametrize("model", COSTLY, ids=range(len(COSTLY)))
def test_other_problems_have_none(model):
    problem, points = quick_points(model, "auto")
    assert not is_cheap(problem) and points == []
