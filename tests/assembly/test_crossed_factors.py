"""A factor of several columns is the factor of their combinations."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tables import response, table

import mbs_model as mbs
from mbs_model import Factor, Smooth

FRAME, ETA = table(500)
Y = response(ETA + (FRAME.g == "p") * (FRAME.h % 2))
PASTED = FRAME.assign(gh=[f"{g} {h:02}" for g, h in zip(FRAME.g, FRAME.h, strict=True)])


def fitted(columns, frame, y=Y, **options):
    return mbs.Additive(Smooth("a"), Factor(columns, **options)).fit(frame, y)


@pytest.mark.parametrize("options", [{}, {"random": True}, {"random": True, "by": "z"}], ids=str)
def test_it_is_the_factor_of_the_pasted_column(options, tmp_path):
    crossed, pasted = fitted(["g", "h"], FRAME, **options), fitted("gh", PASTED, **options)
    assert crossed.terms[1].name.startswith("g:h") and crossed.terms[1].levels[1] == ("p", 1)
    assert_allclose(crossed.terms[1].coefficients, pasted.terms[1].coefficients, atol=1e-8)
    crossed.save(tmp_path / "fit.npz")
    opened = mbs.load(tmp_path / "fit.npz")
    assert opened.model.terms[1] == Factor(["g", "h"], **options)
    for fit in (crossed, opened):
        assert_allclose(fit.interval(FRAME.iloc[:, ::-1]), pasted.interval(PASTED), atol=1e-7)


def test_dask_gives_the_same_fit():
    lazy = dd.from_pandas(FRAME.assign(y=Y), 3)
    fit = fitted(["g", "h"], lazy, lazy.y, random=True)
    assert_allclose(fit.predict(FRAME), fitted(["g", "h"], FRAME, random=True).predict(FRAME), 1e-4)


def test_new_and_missing_combinations():
    is_new = ((FRAME.g == "p") & (FRAME.h == 1)).to_numpy()
    fit = fitted(["g", "h"], FRAME[~is_new], Y[~is_new], random=True)
    effects = fit.contributions(FRAME)[:, 1]
    assert (effects[is_new] == 0).all() and effects[~is_new].all()
    holed = fit.contributions(FRAME.assign(h=FRAME.h.mask(FRAME.h == 2)))[:, 1]
    assert_allclose(holed, np.where(FRAME.h == 2, np.nan, effects))
    with pytest.raises(mbs.DataError, match=r"'g:h' has the level \('p', 1\)"):
        fitted(["g", "h"], FRAME[~is_new], Y[~is_new]).predict(FRAME)


def test_each_column_matches_the_forms_that_it_would_alone():
    fit = fitted(["flag", "g"], FRAME, random=True)
    assert_allclose(fit.predict(FRAME.assign(flag=FRAME.flag.astype(str))), fit.predict(FRAME))


@pytest.mark.parametrize("columns, by", [([], None), (["g", "g"], None), (["g", "h"], "h")])
def test_a_column_comes_once(columns, by):
    with pytest.raises(mbs.SpecError):
        Factor(columns, by=by)
