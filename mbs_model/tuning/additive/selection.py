"""Terms for a table that comes with none, and the interactions that its rows support."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.additive_fitting import read_lams
from mbs_model.assembly.additive.bases import SmoothBasis, TermBasis
from mbs_model.assembly.additive.defaults import default_mesh, local_stiffness
from mbs_model.assembly.additive.layout import lay_out
from mbs_model.data.columns import Columns
from mbs_model.data.table import Slot, Table
from mbs_model.errors import DataError
from mbs_model.spec.loss import Loss
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.penalty import Sobolev
from mbs_model.spec.terms import Column, Factor, Linear, Smooth, Sum, Term
from mbs_model.tuning.additive import screening
from mbs_model.tuning.additive.lams import working_derivatives
from mbs_model.tuning.additive.study import Study, study

# These were chosen on the development tables of the benchmark. A curve pays a little for its slope,
# so that it can vanish altogether, and so that no classes are separable. An interaction pays
# for what the curves could do in its place.
CURVES = Sobolev([(1,), (2,)], 2, (3.0, 1.0)), Sobolev([(1,), (2,)], 2, (300.0, 1.0)), Sobolev(1, 2)
HANDICAP = 1.0  # twice the log odds of the first of them, before the data are seen
MOST_KNOTS = 200
SURFACE = Sobolev([(1, 1), (1, 0), (0, 1)], 2, (1.0, 10.0, 10.0))
BY_LEVEL = Sobolev([(0,), (1,)], 2, (10.0, 1.0))
PAIR_KNOTS = 7
MOST_PAIRS, MOST_COLUMNS, MOST_LEVELS = 12, 20, 8  # of interactions, and of what is tried for them
SCREENING_ROWS = 6000


def select(
    x: Any, y: Any, weights: Any, loss: Loss, terms: Any, interactions: int | None, lam: Any = None
) -> Study:
    """``terms`` is None for a term of each column. ``interactions`` is their most, if limited."""

    def studied(terms: list[Term], pairs: Sequence[Term] = ()) -> Study:
        given = np.append(read_lams(Sum(tuple(terms), loss), lam), [np.nan] * len(pairs))
        declaration, growing = Sum((*terms, *pairs), loss), range(len(terms), len(given))
        return study(*lay_out(declaration, x, y, weights, None), given, growing=growing)

    if is_given := terms is not None:
        found = studied(terms := list(Sum((terms,), loss).terms))
    else:
        try:
            found = studied(terms := main_terms(x, y, weights, Linear))
        except DataError:  # the columns of two values separate the classes, or are too many
            found = studied(
                terms := main_terms(x, y, weights, lambda c: Smooth(c, None, Sobolev(1, 2)))
            )
    if found.chooser.reml is None:
        return found
    if not is_given and (better := _with_likeliest_penalties(found)) != terms:
        found = studied(terms := better)
    most = MOST_PAIRS if interactions is None else interactions
    more = _interactions(found, most) if most else []
    return studied(terms, more) if more else found


def _with_likeliest_penalties(found: Study) -> list[Term]:
    """The terms, with each curve's penalty the one of `CURVES` that its rows favour."""
    assert found.chooser.reml is not None
    (reml, lam, _), assembly = found.chooser.reml, found.assembly
    point, kept, terms = reml.at(lam), assembly.coordinates.kept, list[Term]()
    for basis, number, part in zip(
        assembly.layout.bases, assembly.numbers, assembly.layout.parts, strict=True
    ):
        terms.append(term := basis.term)
        if not (
            isinstance(basis, SmoothBasis)
            and 2 < basis.nodes <= MOST_KNOTS
            and found.chooser.dfs[number] > 1
        ):
            continue
        own, matrices = kept[(kept >= part.start) & (kept < part.stop)] - part.start, []
        others = [
            Smooth(term.columns, basis.term.mesh, penalty, 1, rescale="local") for penalty in CURVES
        ]
        for other in others:
            declaration = other.declaration(basis.mesh)
            stiffness = local_stiffness(other, declaration, basis.mesh)
            block = replace(basis, declaration=declaration, stiffness=stiffness).block()
            rows = block.scales[:, None] * block.differences.toarray()[:, own]
            matrices.append(rows.T @ rows)
        place = reml.model.shared.structure.columns[number]
        gains = screening.likeliest_penalty(point, place, lam[number] * matrices[0], matrices)
        gains[0] += HANDICAP
        terms[-1] = others[int(gains.argmax())]
    return terms


def main_terms(x: Any, y: Any, weights: Any, of_two_values: Any) -> list[Term]:
    """A term for each column that varies."""
    columns = Columns(x)
    names, width = columns.header
    slots = [Slot(position, columns.is_categorical(position)) for position in range(width)]
    survey, terms = Table.read(columns, slots, y, weights, None).survey, list[Term]()
    labels: Sequence[Column] = names if names and len(set(names)) == width else range(width)
    for slot, label in zip(slots, labels, strict=True):
        if slot.is_levels:
            terms += [Factor(label, random=True)] * (len(survey.levels(slot)) > 1)
        elif len(values := survey.distinct(slot)) == 2:
            terms.append(of_two_values(label))
        elif len(values) > 2:
            terms.append(Smooth(label, None, CURVES[0], 1, rescale="local"))
    return terms or [(Factor if slots[0].is_levels else Linear)(labels[0])]


def _mesh(term: Smooth, distinct: list[Array], knots: int) -> Mesh:
    return default_mesh(term.declaration(Mesh.at_data()), distinct, knots)


def _interactions(found: Study, most: int) -> list[Term]:
    layout, table = found.assembly.layout, found.rows
    assert isinstance(table, Table)
    whole = table.survey
    if len(table.data) > SCREENING_ROWS:
        rows = np.random.default_rng(0).choice(len(table.data), SCREENING_ROWS, replace=False)
        table = table.take(np.sort(rows))
        try:
            found = study(layout, table, read_lams(layout.declaration, None), examines=False)
        except DataError:
            return []
    dfs = found.chooser.dfs[found.assembly.numbers] + [b.size == 1 for b in layout.bases]
    ranked = (layout.bases[at] for at in np.argsort(-dfs.round(3), kind="stable"))
    bases = sorted([*filter(_may_interact, ranked)][:MOST_COLUMNS], key=lambda basis: basis.slots)
    taken = {frozenset(s.position for s in basis.slots) for basis in layout.bases}
    pairs = [
        (a, b) if _is_curve(bases[a]) else (b, a)
        for a, b in itertools.combinations(range(len(bases)), 2)
        if frozenset(bases[at].slots[0].position for at in (a, b)) not in taken
        and (_is_curve(bases[a]) or _is_curve(bases[b]))
    ]
    if not pairs:
        return []
    features = [_features(basis, table.floats(basis.slots)[0], len(pairs)) for basis in bases]
    chosen = screening.interacting(_working(found, table), features, pairs, most)
    terms, names = list[Term](), {basis.term.name for basis in layout.bases}
    for first, second in ((bases[a], bases[b]) for a, b in chosen):
        columns = first.term.columns + second.term.columns
        name = f"{first.term.name}:{second.term.name}"
        if _is_curve(second):
            options: dict[str, Any] = {"columns": columns, "penalty": SURFACE, "k": 1}
        else:
            options = {"columns": columns[0], "penalty": BY_LEVEL, "k": 1, "by": columns[1]}
        distinct = [whole.distinct(b.slots[0]) for b in (first, second) if _is_curve(b)]
        mesh = _mesh(Smooth(**options), distinct, PAIR_KNOTS)
        terms += [Smooth(mesh=mesh, rescale="local", name=name, **options)] * (name not in names)
    return terms


def _is_curve(basis: TermBasis) -> bool:
    return isinstance(basis, SmoothBasis) and basis.nodes > 2


def _may_interact(basis: TermBasis) -> bool:
    return len(basis.slots) == 1 and len(basis.levels or ()) <= MOST_LEVELS


def _features(basis: TermBasis, column: Array, pairs: int) -> Array:
    if basis.levels is not None:
        return 1.0 * (column[:, None] == np.unique(column))
    if not _is_curve(basis):
        return (column[:, None] - column[0]) / (np.ptp(column) or 1.0)
    knots = basis.mesh.axes[0]  # type: ignore[attr-defined]
    return screening.waves(np.interp(column, knots, np.linspace(0, 1, len(knots))), pairs)


def _working(found: Study, table: Table) -> screening.Working:
    assembly, data = found.assembly, table.data
    assert found.chooser.reml is not None
    (reml, lam, _), loss = found.chooser.reml, assembly.layout.declaration.loss
    point = reml.at(lam)
    design = sparse.vstack([rows for rows, _ in assembly.layout.chunks(table)], format="csr")
    weights = np.ones(len(data)) if data.weights is None else data.counted(data.weights)
    weights, eta = weights / weights.sum(), design @ assembly.standard(point.x)
    slope, curvature = working_derivatives(loss, data.counted(data.y), eta, weights, len(eta))
    total = float(weights @ curvature)
    rows = weights * curvature / total, -weights * slope / total
    return screening.Working(
        design[:, assembly.coordinates.kept], *rows, point.factor, point.variance
    )
