"""The search space of the additive estimators: a term for each column, and additions to those.

The constants of both come from the development tables of ``additive_tables.py`` and
``boosting.py``, in ``examples/benchmarks``.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.additive import Additive
from mbs_model.assembly.placing import Arguments, MeshRule, Placed, place
from mbs_model.choice.additions import additions
from mbs_model.choice.interactions import is_curve
from mbs_model.choice.knots import with_supported_knots
from mbs_model.choice.preparation import Preparation
from mbs_model.choice.procedure import Candidate
from mbs_model.data.columns import Columns
from mbs_model.data.rows import Data
from mbs_model.data.schema import Slot, read_slots
from mbs_model.data.values import ColumnValues
from mbs_model.errors import DataError, SpecError
from mbs_model.solvers.method import Method
from mbs_model.spec.lams import read_lam
from mbs_model.spec.loss import Loss
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.noise import Clusters, Column, Noise, grouping
from mbs_model.spec.penalty import Sobolev, active_orders
from mbs_model.spec.terms import Factor, Linear, Smooth, Sum, Term
from mbs_model.spec.value import with_fields
from mbs_model.tuning.adoption import adopted_clusters
from mbs_model.tuning.rows import TuningData
from mbs_model.tuning.search import Settings
from mbs_model.tuning.tuned import Tuned, is_open_to_noise

# A curve pays for its slope too, so that it can vanish altogether, and no classes are separable.
# These scales serve if lam is given.
CURVE = Sobolev([(1,), (2,)], 2, (3.0, 1.0))
MOST_PAIRS = 30


@dataclass(frozen=True)
class TableSpace:
    """``terms`` is None for a term of each column. ``interactions`` is their most, if limited.

    ``x`` is the table after ``preparation``.
    """

    x: Any
    y: Any
    weights: Any
    loss: Loss
    terms: Any
    interactions: int | None
    lam: Any
    solver: Method
    noise: Noise
    offset: Any
    preparation: Preparation

    def default(self) -> Candidate:
        return self._default

    @cached_property
    def _default(self) -> Candidate:
        return self._main(Linear)

    def fallback(self) -> Candidate:
        """Columns of two values may separate the classes, or be too many. So they pay too."""
        return self._main(lambda column, name: Smooth(column, None, Sobolev(1, 2), name=name))

    def response(self) -> tuple[Loss, Array, Array | None]:
        return self.loss, self.y, self.weights

    def merged_weights(self) -> Array | None:
        """If rows are copies, weights that put each set of them on its first row."""
        start = self.default()
        if not is_open_to_noise(start.placed.design, start.data, start.given):
            return None
        rows = start.data.rows
        assert isinstance(rows, Data)
        if (copies := adopted_clusters(rows)) is None:
            return None
        totals, weights = np.bincount(copies.labels, rows.counted_weights()), np.zeros(len(self.y))
        counted = np.flatnonzero(weights + (1 if self.weights is None else self.weights))
        weights[counted[np.unique(copies.labels, return_index=True)[1]]] = totals / totals.mean()
        return weights

    def with_weights(self, factor: float) -> "TableSpace":
        return replace(self, weights=factor * self.weights)

    def rounds(self) -> list[Callable[[Tuned], Iterator[Candidate]]]:
        return [self._with_additions]

    def _with_additions(self, default: Tuned) -> Iterator[Candidate]:
        """The default with what a score test finds, under that test's own odds."""
        most = MOST_PAIRS if self.interactions is None else self.interactions
        may_alter = self.terms is None and self.lam is None
        if default.search.likelihood is None or not (most or may_alter):
            return
        if not any(found := additions(default, most, may_alter)):
            return
        terms = found.terms(default, CURVE if may_alter else None)
        try:
            placed = self._placed(Additive(*terms, loss=self.loss, noise=self.noise), may_alter)
        except SpecError:  # the terms or their coefficients would be too many
            return
        # These meshes are not the user's to answer for, but refining them can take minutes.
        rules: dict[int, MeshRule] = {
            at: partial(_same, basis.mesh)
            for at, basis in placed.design.smooths.items()
            if at in default.placed.rules or at >= len(default.given)
        }
        guesses = default.search.guesses if may_alter else default.search.likelihood.guesses()
        stepped = {terms[step.number].name for step in found.steps}
        yield Candidate(
            placed._replace(rules=rules),
            TuningData.of(placed.rows),
            np.append(default.given, [math.nan] * (len(terms) - len(default.given))),
            default.settings,
            {name: own for name, own in (guesses or {}).items() if name not in stepped},
        )

    def _placed(self, model: Additive, opens_curves: bool) -> Placed:
        """``opens_curves`` leaves it to REML to choose every scale of each plain curve."""
        placed = place(model, self._arguments)
        opened = {
            at: replace(basis, open_scales=(True,) * len(active_orders(basis.declaration.penalty)))
            for at, basis in placed.design.smooths.items()
            if opens_curves and len(basis.axes) == 1 and is_curve(basis)
        }
        return placed._replace(design=placed.design.with_bases(opened))

    def declared(self, chosen: Additive) -> Additive:
        """The chosen model, less the knots that it would place by itself, as on other data."""
        start, terms = self._default.placed.design, list[Any](chosen.terms)
        for at, basis in start.smooths.items():
            if self.terms is None and terms[at].mesh == basis.mesh:
                terms[at] = with_fields(terms[at], mesh=None)
        return Additive(*self._given, *terms[len(self._given) :], loss=self.loss, noise=self.noise)

    @cached_property
    def _given(self) -> Sequence[Term]:
        return () if self.terms is None else Sum((self.terms,), self.loss).terms

    @property
    def _arguments(self) -> Arguments:
        return Arguments(self.x, self.y, self.weights, self.offset)

    def _main(self, of_two_values: Callable[[Column, Any], Term]) -> Candidate:
        marks = [of_two_values(*mark) for mark in self.preparation.marks.items()]
        terms = [*self._given, *marks] if self._given else self._terms(of_two_values)
        model = Additive(*terms, loss=self.loss, noise=self.noise)
        placed = self._placed(model, self.terms is None)
        placed = with_supported_knots(placed) if self.terms is None else placed
        data = TuningData.of(placed.rows)
        settings = Settings(self.solver, scores_all=False, shrinks=True)
        return Candidate(placed, data, read_lam(model, self.lam), settings)

    def _terms(self, of_two_values: Callable[[Column, Any], Term]) -> list[Term]:
        """A term for each column that varies, but for those that name clusters."""
        table = Columns(self.x)
        width = table.header.width
        used = [position for position in range(width) if position not in self.preparation.unused]
        if not used:
            raise DataError("X has no column that could predict y. Convert its text, or add one.")
        slots = [Slot(position, table.is_categorical(position)) for position in used]
        rows = Data.read(partial(read_slots, slots), table, self.y, self.weights)
        values, terms = ColumnValues.of(rows), list[Term]()
        labels: Sequence[Column] = table.header.distinct_names or range(width)
        clusters = grouping(self.noise) if isinstance(self.noise, Clusters) else ()
        for axis, label in enumerate(labels := [labels[position] for position in used]):
            if used[axis] in map(table.header.position, clusters):
                continue
            if slots[axis].is_levels:
                terms += [Factor(label, random=True)] * (len(values.levels(axis)) > 1)
            elif (count := len(values.distinct(axis))) == 2:
                terms.append(of_two_values(label, self.preparation.marks.get(label)))
            elif count > 2:
                terms.append(Smooth(label, None, CURVE, 1, rescale="local"))
        return terms or [(Factor if slots[0].is_levels else Linear)(labels[0])]


def _same(mesh: Mesh, _: Sequence[int]) -> Mesh:
    return mesh
