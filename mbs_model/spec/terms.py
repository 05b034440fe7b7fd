"""The terms of an additive model, and their sum."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.constraints import Bounded, Constraint
from mbs_model.spec.declaration import Declaration, expect, warn_of_high_k
from mbs_model.spec.interpolation import Basis
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.noise import AUTO, Column, Noise, read_noise
from mbs_model.spec.penalty import Penalty, Sobolev, thin_plate
from mbs_model.spec.value import Formula, Value, set_fields

MAX_TERMS = 500


class Term(Value, Formula):
    """The base of the terms."""

    columns: tuple[Column, ...]
    name: str
    is_penalised: bool

    def _declare(self, columns: Iterable[Any], name: Any) -> None:
        checked = tuple(checks.column(column) for column in columns)
        if name is not None and not (isinstance(name, str) and name):
            raise SpecError(f"The name of a term must be text; got {name!r:.60}.")
        set_fields(self, columns=checked)
        set_fields(self, name=name or self._usual_name)

    @property
    def _usual_name(self) -> str:
        return ":".join(map(str, self.columns))

    def _show(self, *arguments: str) -> str:
        columns = self.columns[0] if len(self.columns) == 1 else list(self.columns)
        name = [] if self.name == self._usual_name else [f"name={self.name!r}"]
        return f"{type(self).__name__}({', '.join([repr(columns), *arguments, *name])})"


class Smooth(Term):
    """A curve in one column, or a surface in several.

    Parameters
    ----------
    columns : str or int, or a list of them
        Names or positions in x.
    mesh : Mesh, optional
        By default the knots follow the column's distinct values, and there are more of them for
        a penalty with ℓ = 1.
    penalty : Sobolev, or a sum of them, optional
        By default the squared second derivatives. On a surface they have ``scales="auto"`` if λ
        is chosen, and are the thin-plate penalty if it is given.
    k, interpolation, constraints
        As in `Model`, but `Bounded` is refused.
    rescale : bool or "local"
        As in `Model`. With ``"local"`` a derivative also counts for less where the knots are
        close, so that the bulk of a skewed column is not oversmoothed. That is what True means
        when both ``mesh`` and ``penalty`` are left out.
    by : str, int or Factor, optional
        A numeric column multiplies the term. Text, categories or booleans give a curve for each
        level, and so does ``Factor(column)``, whatever the column holds. Beside a `Factor` of that
        column, each curve has mean zero over all the training rows.
    shared : bool
        If false, each level of ``by`` has a λ of its own.
    name : str, optional
        By default the columns, joined by ``":"``.

    Attributes
    ----------
    is_penalised : bool
        Whether the term has a λ, as a `Smooth` always does.

    Examples
    --------
    >>> Smooth("year", Mesh.at_data(), Sobolev(1), by="region")
    Smooth('year', mesh=Mesh.at_data(), penalty=Sobolev(1), by='region')
    """

    mesh: Mesh | None
    penalty: Penalty | None
    k: int | None
    interpolation: str | Basis
    rescale: bool | str
    constraints: tuple[Constraint, ...]
    by: Column | Factor | None
    shared: bool
    is_penalised = True

    def __init__(
        self,
        columns: Any,
        mesh: Mesh | None = None,
        penalty: Penalty | None = None,
        k: int | None = None,
        *,
        interpolation: str | Basis = "auto",
        rescale: bool | str = True,
        constraints: Constraint | Iterable[Constraint] = (),
        by: Column | Factor | None = None,
        shared: bool = True,
        name: str | None = None,
    ) -> None:
        self._declare(columns if checks.is_sequence(columns) else [columns], name)
        count = checks.predictors(len(self.columns))
        if len(set(self.columns)) < count:
            raise SpecError(f"Smooth lists a column twice: {list(self.columns)}. List each once.")
        if isinstance(mesh, str):
            raise SpecError(f"Several columns go in a list: Smooth({[*self.columns, mesh]}).")
        if isinstance(penalty, Penalty) and penalty.dimension != count:
            raise SpecError(
                f"Smooth {self.name!r} has {count} column(s), but its penalty is for "
                f"{penalty.dimension}. Give each multi-index an order per column, as in "
                f"Sobolev.total(2, {count})."
            )
        set_fields(self, mesh=mesh, penalty=penalty, k=k, interpolation=interpolation)
        if isinstance(rescale, str):
            checks.choice(rescale, "rescale, unless True or False,", ["local"])
        else:
            rescale = checks.flag(rescale, "rescale")
        set_fields(self, rescale=rescale, constraints=constraints)
        alone = as_model(self, Mesh.at_data() if mesh is None else mesh)
        if any(isinstance(constraint, Bounded) for constraint in alone.constraints):
            raise SpecError(
                f"Bounded binds all of eta, so the term {self.name!r} cannot take it. Use a Model, "
                "or a loss whose link keeps the mean in range, such as Logistic or Poisson."
            )
        warn_of_high_k(alone)
        set_fields(self, k=None if k is None else alone.k)
        set_fields(self, constraints=alone.constraints, shared=checks.flag(shared, "shared"))
        if isinstance(by, Factor) and by != Factor(by.column):
            raise SpecError(f"by takes a plain Factor({by.column!r}); got {by!r}.")
        set_fields(self, by=by if by is None or isinstance(by, Factor) else checks.column(by))
        if not self.shared and by is None:
            raise SpecError("shared=False gives each level of by a lam of its own. Give by.")
        if not self.shared and any(term.scales == AUTO for term in alone.penalty.terms):
            raise SpecError('scales="auto" is for all levels at once. Drop it, or shared=False.')

    def _key(self) -> Hashable:
        parts = self.mesh, self.penalty, self.k, self.interpolation, self.rescale, self.by
        return "smooth", self.columns, self.name, self.shared, *parts, frozenset(self.constraints)

    def __repr__(self) -> str:
        defaults = dict.fromkeys(["mesh", "penalty", "k"])
        others = {"interpolation": "auto", "rescale": True, "constraints": (), "by": None}
        others |= {"shared": True}
        pairs = ((name, getattr(self, name), usual) for name, usual in (defaults | others).items())
        return self._show(*(f"{name}={value!r}" for name, value, usual in pairs if value != usual))

    def _latex(self) -> str:
        by = "" if self.by is None else rf" \mid {_text(by_column(self))}"
        return f"f({', '.join(map(_text, self.columns))}{by})"


class Linear(Term):
    """One unpenalised coefficient, per unit of a column. Dates count in days.

    Parameters
    ----------
    column : str or int
        A name or a position in x.
    name : str, optional
        By default the column.

    Attributes
    ----------
    columns : tuple
        The column, in the form that every term has.
    is_penalised : bool
        Whether the term has a λ.
    """

    is_penalised = False

    def __init__(self, column: Column, name: str | None = None) -> None:
        self._declare([column], name)

    @property
    def column(self) -> Column:
        return self.columns[0]

    def _key(self) -> Hashable:
        return "linear", self.columns, self.name

    def __repr__(self) -> str:
        return self._show()

    def _latex(self) -> str:
        return rf"\beta \, {_text(self.column)}"


class Factor(Term):
    """An effect for each level of a column of text, categories, booleans or integers.

    Parameters
    ----------
    column : str or int, or a list of them
        Names or positions in x. With several, each combination of their levels that occurs is a
        level, and is a tuple.
    random : bool
        If false, the first level (in the category's order, else sorted) has effect 0, and a level
        that was not seen in training is an error. If true, the penalty is the sum of squares of
        all the effects, and an unseen level has effect 0.
    name : str, optional
        By default the columns and any ``by``, joined by ``":"``.
    by : str or int, optional
        A numeric column. Each level then has a slope in it, in place of an effect, and none is
        held at 0. Random slopes are independent of every other term.

    Attributes
    ----------
    columns : tuple
    is_penalised : bool
        Whether the term has a λ.
    """

    random: bool
    by: Column | None

    def __init__(
        self,
        column: Any,
        random: bool = False,
        name: str | None = None,
        *,
        by: Column | None = None,
    ) -> None:
        set_fields(self, by=None if by is None else checks.column(by))
        self._declare(column if checks.is_sequence(column) else [column], name)
        if not 0 < len(self.columns) == len(set(self.columns)):
            raise SpecError(f"Factor takes a column, or a list of distinct ones; got {column!r}.")
        if self.by in self.columns:
            raise SpecError(f"The slopes of the levels of {column!r} need another column as by.")
        set_fields(self, random=checks.flag(random, "random"), is_penalised=bool(random))

    @property
    def column(self) -> Column:
        return self.columns[0]

    def _key(self) -> Hashable:
        return "factor", self.columns, self.name, self.random, self.by

    def __repr__(self) -> str:
        by = [] if self.by is None else [f"by={self.by!r}"]
        return self._show(*["random=True"] * self.random, *by)

    @property
    def _usual_name(self) -> str:
        return super()._usual_name + ("" if self.by is None else f":{self.by}")

    def _latex(self) -> str:
        by = "" if self.by is None else rf" \, {_text(self.by)}"
        columns = ", ".join(map(_text, self.columns))
        return ("b" if self.random else r"\alpha") + f"_{{{columns}}}{by}"


class Sum(Value, Formula):
    """The fields of an `Additive`, for the layers below it."""

    terms: tuple[Term, ...]
    loss: Loss
    noise: Noise

    def __init__(self, terms: tuple[Any, ...], loss: Loss, noise: Noise = AUTO) -> None:
        if len(terms) == 1 and isinstance(terms[0], list | tuple):
            terms = tuple(terms[0])
        if not 0 < len(terms) <= MAX_TERMS:
            raise SpecError(f"Additive takes from 1 to {MAX_TERMS} terms; got {len(terms)}.")
        for term in terms:
            if not isinstance(term, Term):
                hint = " Pass the loss as loss=." if isinstance(term, Loss) else ""
                raise SpecError(
                    f"A term is a Smooth, Linear or Factor, as in Smooth('age'); "
                    f"got {term!r:.60}.{hint}"
                )
        expect(loss, Loss, "loss", "Huber(1.0) or Poisson()")
        name, count = Counter(term.name for term in terms).most_common(1)[0]
        if count > 1:
            raise SpecError(f"{count} terms are called {name!r}. Tell them apart with name=.")
        set_fields(self, terms=terms, loss=loss, noise=read_noise(noise))

    def _key(self) -> Hashable:
        return "additive", self.terms, self.loss, self.noise

    def __repr__(self) -> str:
        loss = [] if self.loss == Squared() else [f"loss={self.loss!r}"]
        noise = [] if self.noise == AUTO else [f"noise={self.noise!r}"]
        return f"Additive({', '.join([*map(repr, self.terms), *loss, *noise])})"

    def _latex(self) -> str:
        penalty = r" + \sum_j \lambda_j P_j" if any(t.is_penalised for t in self.terms) else ""
        return (
            rf"\min \; \operatorname{{mean}} \left[ {self.loss._latex()} \right]{penalty}, \quad "
            rf"\eta = \beta_0 + {' + '.join(term._latex() for term in self.terms)}"
        )


def as_model(term: Smooth, mesh: Mesh) -> Declaration:
    """The term as a model of its own on this mesh, with the default penalty filled in."""
    penalty, count = term.penalty, len(term.columns)
    if penalty is None:
        sizes = mesh.sizes(count) if isinstance(mesh, Mesh) else None
        penalty = thin_plate(2, count) if min(sizes or [3]) > 2 else Sobolev.axial(1, count, 2)
    options = term.k, term.interpolation, bool(term.rescale), Squared(), term.constraints
    return Declaration(mesh, penalty, *options)


def by_column(term: Smooth) -> Column:
    assert term.by is not None
    return term.by.column if isinstance(term.by, Factor) else term.by


def _text(column: Column) -> str:
    if isinstance(column, int):
        return f"x_{{{column}}}"
    kept = (" " if c in "\\^~" else "\\" + c if c in "_$%&#{}" else c for c in column)
    return rf"\texttt{{{''.join(kept)}}}"
