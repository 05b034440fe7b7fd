"""The models that have bands are those of the coverage study."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import mbs_model as mbs
from mbs_model.inference import scope

STUDY = Path(__file__).parents[2] / "examples" / "benchmarks" / "band_problems.py"


def smooths(model):
    if isinstance(model, mbs.Model):
        return [model]
    declared = (term for term in model.terms if term.penalty)
    return [mbs.Model(term.mesh, term.penalty, constraints=term.constraints) for term in declared]


def test_the_study_has_each_departure_and_only_models_with_a_band():
    models = [row.model for row in runpy.run_path(str(STUDY))["ROWS"]]
    studied = {kind for model in models for own in smooths(model) for kind in scope.departures(own)}
    assert studied == {scope.SHAPE, scope.ISOTROPIC, scope.OTHER_ELL, scope.LARGEST, scope.MIXED}
    for model in models:
        terms = len(getattr(model, "terms", [model]))
        assert scope.out_of_scope(model.loss, smooths(model), terms) is None


def test_an_additive_model_outside_the_study_has_no_band_but_all_else():
    x = np.random.default_rng(0).random((200, 2))
    largest = mbs.Smooth(0, mbs.Mesh.regular(8), mbs.Sobolev(2, np.inf))
    fit = mbs.Additive(largest, mbs.Linear(1)).fit(x, np.sin(40 * x).sum(axis=1), 1e-3)
    for call in (fit.interval, fit.terms[0].standard_error):
        with pytest.raises(mbs.SpecError, match="ell=inf and several terms"):
            call(x)
    assert fit.summary().coefficients["1"].p_value is None and fit.dispersion > 0
