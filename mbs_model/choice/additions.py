"""What to add to a sum of one term for each column: pairs, steps, and effects of single values."""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np

from mbs_model.assembly.points import training_columns
from mbs_model.choice.forward import Squares, selected
from mbs_model.choice.interactions import Pair, is_curve, proposed_pairs
from mbs_model.choice.irregularities import Step, Values, proposed_irregularities
from mbs_model.data.rows import Data
from mbs_model.errors import DataError
from mbs_model.tuning.rows import TuningData
from mbs_model.tuning.search import search
from mbs_model.tuning.tuned import Tuned

MOST_ROWS = 10_000  # on which they are tested
# Twice the prior log odds against each are ODDS + FEW_ROWS / n, and more for its many rivals.
# Chosen on the development tables of the benchmarks.
ODDS, FEW_ROWS = 1.0, 200


class Additions(NamedTuple):
    """``pairs`` has the ratio of signal to noise of each, and the strongest first."""

    pairs: dict[Pair, float]
    steps: list[Step]
    values: list[Values]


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
    proposals += [proposed_pairs(design, dfs, columns, squares, odds)] * bool(most_pairs)
    for what, ratio in selected(squares, chain(*proposals)):
        if isinstance(what, Step):
            found.steps.append(what)
        elif isinstance(what, Values):
            found.values.append(what)
        elif len(found.pairs) < most_pairs:
            found.pairs[what] = ratio * count / len(rows)
    return found
