"""A rough REML for a large sum, by adaptive backfitting (Hastie and Tibshirani, 1990, 9.4).

Each term in turn takes the likeliest lam for what the others leave of y. That needs no factor of
the whole matrix, and is near enough to start a search from.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.assembly.gram_problems import GramQuadratic
from mbs_model.assembly.layout import LARGE
from mbs_model.inference.reml import FIRST, LEAST, MAX_STEPS, Point, Reml
from mbs_model.linalg.base import Step
from mbs_model.linalg.bordered.gram import Gram
from mbs_model.linalg.bordered.system import Bordered, BorderedFactor

SWEEPS = 20  # the most
CLEAR = 0.5  # a fall in the score that is worth a move, or another sweep


class Backfitting(Reml):
    """Each block must be one part. Only `maximise` is rough, and its point has no factor."""

    model: GramQuadratic

    def maximise(self, given: Array, start: Array | None = None, steps: int = MAX_STEPS) -> Point:
        model, penalties, is_open = self.model, self.penalties, np.isnan(given)
        lam = given.copy() if start is None else np.where(is_open, start, given)
        terms = [_Term(self, at, lam[at]) for at in model.shared.structure.penalised]
        x, z, dfs = np.zeros(model.size), np.zeros(model.stacked.rows), np.full(len(lam), 1e-12)
        objective = model.misfit(x + np.eye(1, model.size)[0] * (model.mean - model.shift))
        for _ in range(SWEEPS):
            objective, has_moved = max(objective, 1e-13 * model.spread**2), False
            variance = self.variance or objective / self.residual_df
            for term in terms:
                x[term.columns], place = 0, term.place
                others = [model.gram.part_times(run, x) for run in term.runs]
                gradient = self.gradient[term.columns] + 2 * np.concatenate(others)
                found = term.fit(gradient, variance, bool(is_open[term.number] and steps))
                x[term.columns], z[term.rows], lam[term.number] = found.x, found.z, term.lam
                has_moved |= term.place != place
            weights, before = penalties.weights * lam[penalties.parts], objective
            objective = model.misfit(x) + float(weights @ z**2)
            if not has_moved and abs(before - objective) < CLEAR * len(terms) * variance:
                break
        for term in terms:
            dfs[term.number] += max(term.traces()[-1] - penalties.free[term.number], 0.0)
        lam = np.where(np.isnan(lam), 1.0, lam)
        point = Point(lam, weights, x, z, None, variance, math.nan, math.nan)  # type: ignore[arg-type]
        self._last_dfs = point, dfs
        return point


class _Term:
    """A penalised block, after those with no penalty. Its lam moves in strides from the first."""

    def __init__(self, reml: Backfitting, number: int, lam: float) -> None:
        self.model, self.number, structure = reml.model, number, reml.model.shared.structure
        self.members = (*(at for at, b in enumerate(structure.blocks) if not b.rows), number)
        self.runs, self.rows = (
            [structure.columns[at] for at in self.members],
            structure.rows[number],
        )
        self.columns, self.weights = np.r_[tuple(self.runs)], reml.penalties.weights[self.rows]
        _, even, smooth, self.stride = reml.penalties.range_of(number)
        self.first, self.place = smooth if math.isnan(lam) else math.log(lam), 0.0
        self.rank, self.factors = reml.penalties.ranks[number], dict[float, BorderedFactor]()
        # As `Reml` does, each search comes from the rough side.
        marks = np.array([even + math.log(LEAST), even + math.log(FIRST), smooth])
        self.least, self.roughest, self.most = ((marks - self.first) / self.stride).round().tolist()

    @property
    def lam(self) -> float:
        return math.exp(self.first + self.place * self.stride)

    @cached_property
    def system(self) -> Bordered:
        gram, size = self.model.gram.select(self.columns), self.model.blocks[self.number].size
        if gram.corner is None and size > LARGE:
            gram = Gram.from_sparse(sparse.csr_array(gram.dense), len(self.columns) - size)
        return Bordered(self.model.shared.among(self.members).structure, gram)

    def fit(self, gradient: Array, variance: float, may_move: bool) -> Step:
        scores: dict[float, float] = {}
        steps: dict[float, Step] = {}

        def score(place: float) -> float:
            if place not in scores:
                log = self.first + place * self.stride
                if place not in self.factors:
                    self.factors[place] = self.system.factor(self.weights * math.exp(log))
                steps[place] = self.factors[place].solve(gradient, refine=False)
                scores[place] = self.factors[place].log_determinant() - self.rank * log
                scores[place] += gradient @ steps[place].x / (2 * variance)
            return scores[place]

        staying = score(self.place)
        if may_move:
            best = self.roughest
            for step in (1, 1 / 2, 1 / 4):
                while (near := min(self._around(best, step), key=score)) != best:
                    best = near
            self.place = best if abs(score(best) - staying) > CLEAR else self.place
        return steps[self.place]

    def _around(self, place: float, step: float) -> list[float]:
        return [place, *(p for p in (place + step, place - step) if self.least <= p <= self.most)]

    def traces(self) -> Array:
        return self.factors[self.place].traces()
