"""Files of format 2 say what they said to the release that wrote them."""

import numpy as np
import pytest
import saved
from numpy.testing import assert_allclose

import mbs_model as mbs

with np.load(saved.FOLDER / "answers.npz") as archive:
    ANSWERS = dict(archive)
WITH_REFERENCE = "sum sum_counts sum_huber sum_median by overlap kinds unpenalised".split()  # noqa: SIM905


def tolerance(name, question):
    """Most answers are exact. Two kinds rest on a computation that is not."""
    if question == "simultaneous":  # two simulations of its width differ by about 2%
        return {"atol": 0.05 * np.ptp(ANSWERS[f"{name}/simultaneous"], axis=0).min() / 2}
    is_band = question.endswith(("error", "errors", "prediction", "coefficients"))
    if is_band and name in WITH_REFERENCE:  # REML's search for its lam stops near the optimum
        return {"rtol": 2e-3, "atol": 1e-9}
    return {"rtol": 1e-6, "atol": 1e-9}


@pytest.mark.parametrize("name", saved.CASES)
def test_a_file_of_format_2_opens_whole_and_can_be_saved_again(name, tmp_path):
    fit, x = mbs.load(saved.FOLDER / f"{name}.npz"), saved.points(name, slice(12))
    fit.save(tmp_path / "again.npz")
    expected = {
        key.partition("/")[2]: v for key, v in ANSWERS.items() if key.startswith(f"{name}/")
    }
    for copy in (fit, mbs.load(tmp_path / "again.npz")):
        found = saved.answers(copy, x)
        assert found.keys() == expected.keys()
        for question, answer in expected.items():
            assert_allclose(found[question], answer, **tolerance(name, question), err_msg=question)
