"""Terms and their sums are values, and refuse what makes no sense."""

import pickle

import pytest

import mbs_model as mbs
from mbs_model import Additive, Factor, Linear, Mesh, Smooth, Sobolev

VALUES = [
    Smooth("a"),
    Smooth("a", by="g"),
    Smooth(["a", 2], Mesh.regular(5), Sobolev.total(2, 2, ell=2), 2, rescale="local", name="s"),
    Smooth("a", constraints=[mbs.Increasing()]),
    Linear("a"),
    Factor("a"),
    Factor("a", random=True),
    Additive(Linear("cost_$"), Smooth(0), loss=mbs.Poisson()),
]


@pytest.mark.parametrize("value", VALUES, ids=repr)
def test_a_declaration_is_a_value(value):
    for copy in (eval(repr(value), vars(mbs)), pickle.loads(pickle.dumps(value))):
        assert copy == value and hash(copy) == hash(value)
    assert VALUES.count(value) == 1 and value._repr_latex_().startswith("$")
    with pytest.raises(AttributeError):
        value.name = "other"


@pytest.mark.parametrize(
    "declare, message",
    [
        (lambda: Smooth("a", constraints=[mbs.Bounded(0)]), "binds all of eta"),
        (lambda: Smooth("a", "b"), r"go in a list: Smooth\(\['a', 'b'\]\)"),
        (lambda: Smooth(["a", "a"]), "twice"),
        (lambda: Smooth(["a", "b"], penalty=Sobolev(2)), "2 column"),
        (lambda: Linear(0.5), "a name, or a position"),
        (lambda: Additive(Smooth("a"), Linear("a")), "called 'a'.*name="),
        (lambda: Additive("a"), "Smooth, Linear or Factor"),
        (lambda: Additive(Linear("a"), mbs.Poisson()), "loss="),
        (lambda: Additive(), "from 1 to 500"),
        (lambda: Additive(*map(Linear, range(501))), "from 1 to 500"),
    ],
)
def test_a_wrong_declaration_is_refused(declare, message):
    with pytest.raises(mbs.SpecError, match=message):
        declare()
