"""Files of format 2 say what they said to the release that wrote them."""

import numpy as np
import pytest
import saved
from numpy.testing import assert_allclose

import mbs_model as mbs

with np.load(saved.FOLDER / "answers.npz") as archive:
    ANSWERS = dict(archive)


@pytest.mark.parametrize("name", saved.CASES)
def test_a_file_of_format_2_opens_whole(name):
    found = saved.answers(mbs.load(saved.FOLDER / f"{name}.npz"), saved.points(name, slice(12)))
    expected = {
        key.partition("/")[2]: v for key, v in ANSWERS.items() if key.startswith(f"{name}/")
    }
    assert found.keys() == expected.keys()
    for question, answer in expected.items():
        assert_allclose(found[question], answer, rtol=1e-6, atol=1e-9, err_msg=question)
