"""What to add to a sum of one term for each column: pairs, steps, and effects of single values."""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np

from mbs_model.assembly.points import training_columns
from mbs_model.choice.forward import Squares, selected
from mbs_model.choice.interactions import Pair, is_curve, pair_terms, proposed_pairs
from mbs_model.choice.irregularities import Step, Values, proposed_irregularities, with_steps
from mbs_model.data.rows import Data
from mbs_model.errors import DataError
from mbs_model.spec.penalty import Penalty
from mbs_model.spec.terms import Factor, Term
from mbs_model.spec.value import with_fields
from mbs_model.tuning.rows import TuningData
from mbs_model.tuning.search import search
from mbs_model.tuning.tuned import Tuned

MOST_ROWS = 10_000  # on which they are tested
# Twice the prior log odds against each are ODDS + FEW_ROWS / n, and more for its many rivals.
# Chosen on the development tables of the benchmarks.
ODDS, FEW_ROWS = 1.0, 200
VALUES = 3000  # the most effects of single values, as the work grows with their cube


class Additions(NamedTuple):
    """``pairs`` has the ratio of signal to noise of each, and the strongest first."""

    pairs: dict[Pair, float]
    steps: list[Step]
    values: list[Values]

    def terms(self, tuned: Tuned, curve: Penalty | None) -> list[Term]:
        """Those of the model, and then the new ones. Its curves take any ``curve`` as penalty."""
        terms = list(tuned.design.completed().terms)
        for at, basis in tuned.design.smooths.items():
            if curve and is_curve(basis):
                terms[at] = with_fields(terms[at], penalty=curve)
            if steps := [step for step in self.steps if step.number == at]:
                terms[at] = with_steps(terms[at], basis.mesh, steps)
        more = pair_terms(tuned.placed, self.pairs)
        more += [
            Factor(terms[at].columns, True, f"{terms[at].name} values") for (at,) in self.values
        ]
        named = {term.name: term for term in terms}
        return [*terms, *(term for term in more if named.setdefault(term.name, term) is term)]


def additions(tuned: Tuned, most_pairs: int, may_alter: bool) -> Additions:
    """Those that raise the marginal likelihood. Only pairs, unless it ``may_alter`` the curves."""
    design, rows, likelihood = tuned.design, tuned.data.rows, tuned.search.likelihood
    assert isinstance(rows, Data) and likelihood is not None
    found = Additions({}, [], [])
    dfs = np.array([tuned.term_df(at) for at in range(len(design.bases))])
    if (count := len(rows)) > MOST_ROWS:
        rows = rows.take(np.sort(np.random.default_rng(0).choice(count, MOST_ROWS, False)))
        try:
            arguments = tuned.given, tuned.settings, likelihood.guesses()
            likelihood = search(design, TuningData(rows), *arguments).likelihood
        except DataError:
            return found
    assert likelihood is not None
    squares, columns = Squares.at(likelihood, rows), [c[0] for c in training_columns(design, rows)]
    odds = ODDS + FEW_ROWS / len(squares.roots)
    curves = {at: b for at, b in design.smooths.items() if may_alter and is_curve(b)}
    proposals = [
        proposed_irregularities(
            at, basis.mesh.axes[0], dfs[at], columns[at], squares, odds + 2 * math.log(len(curves))
        )
        for at, basis in curves.items()
    ]
    proposals += [proposed_pairs(tuned.placed, dfs, columns, squares, odds)] * bool(most_pairs)
    room = VALUES
    for what, ratio in selected(squares, chain(*proposals)):
        if isinstance(what, Step):
            found.steps.append(what)
        elif isinstance(what, Values):
            size = len(tuned.placed.rows.distinct(design.bases[what.number].axes[0]))
            if size <= room:
                found.values.append(what)
                room -= size
        elif len(found.pairs) < most_pairs:
            found.pairs[what] = ratio * count / len(rows)
    return found
