"""The search space of `MeshRegressor`: its default, and its three rounds of candidates."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.placing import design_of, remeshed
from mbs_model.choice.axes import axis_dfs, share_nodes
from mbs_model.choice.mesh_models import FULL_NODES, MeshModels
from mbs_model.choice.procedure import Candidate
from mbs_model.data.rows import Data
from mbs_model.fitting import assemble
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.penalty import Penalty, ells
from mbs_model.tuning.grid import lam_grid
from mbs_model.tuning.meshes import LEAST_GROWTH
from mbs_model.tuning.rows import TuningData
from mbs_model.tuning.search import Settings
from mbs_model.tuning.tuned import Tuned

ODDS = 7.5  # the prior log odds against another scale or another penalty
CURVE_LAMS, OTHER_LAMS = 30, 14  # each fit costs far more on a surface, or by interior points
# An ell = 1 surface is costly, and beats a smooth one only where lam is near the grid's rough end.
ROUGH_MULTIPLES = 3.0 ** np.arange(5)
FULL, KNOTS_PER_DF = 0.5, 3  # the df for each knot that fill an axis, and the knots that are ample


@dataclass(frozen=True)
class MeshSpace:
    """If ``models.lam`` is None, the other fields say how to choose it."""

    models: MeshModels
    criterion: str
    n_jobs: int | None
    folds: Any = None
    seed: int = 0

    def default(self) -> Candidate:
        models = self.models
        if not models.varies:
            rows, settings = TuningData(models.rows), self._settings("reml")
            return Candidate(models.constant(), rows, np.ones(1), settings)
        return self._candidate(models, models.default_penalty(), may_refine=True)

    def fallback(self) -> Candidate:
        """Order 1 takes collinear columns, two rows, or classes that can be separated."""
        is_open = self.models.order is None and self.models.lam is None
        return replace(
            self, models=replace(self.models, order=1) if is_open else self.models
        ).default()

    def response(self) -> tuple[Loss, Array, Array | None]:
        return self.models.loss, self.models.rows.y, self.models.rows.weights

    def with_weights(self, factor: float) -> "MeshSpace":
        rows = replace(self.models.rows, weights=factor * np.asarray(self.models.rows.weights))
        return replace(self, models=replace(self.models, rows=rows))

    def rounds(self) -> list[Callable[[Tuned], Iterator[Candidate]]]:
        if self.models.lam is not None or not self.models.varies:
            return []
        return [self._warped, self._reshaped, self._other_penalties]

    def _warped(self, default: Tuned) -> Iterator[Candidate]:
        """The default on a scale that spreads out crowded columns."""
        if warp := self.models.warp():
            assert isinstance(default.data.rows, Data)
            models = self.models.on(warp.of_data(self.models.rows))
            data = replace(default.data, rows=warp.of_data(default.data.rows))
            yield self._candidate(models, models.default_penalty(), data, True)._replace(warp=warp)

    def _other_penalties(self, default: Tuned) -> Iterator[Candidate]:
        """Other orders and ell; and the default with its lam chosen by the user's folds."""
        models, data = self.models.on(default.placed.rows), default.data
        if self.criterion == "auto" and default.search.splits is None and not data.is_examined:
            settings = default.settings._replace(criterion="cv")
            placed = default.placed._replace(design=default.design, rules={})
            yield Candidate(placed, data, default.given, settings, odds=ODDS)
        for order, ell in self.models.other_kinds(is_correlated=data.rows.dependence is not None):
            candidate = self._candidate(models, models.isotropic(order, ell), data)
            if ell == 1 and len(self.models.axes) > 1:
                assembly = assemble(
                    candidate.placed.design.declaring(loss=default.design.loss),
                    data.rows,
                    np.ones(1),
                )
                lams = lam_grid(assembly, 2)[-1] * ROUGH_MULTIPLES[:, None]
                candidate = candidate._replace(settings=candidate.settings._replace(lams=lams))
            yield candidate

    def _reshaped(self, default: Tuned) -> Iterator[Candidate]:
        """The default with its knots shared among the axes by their df, if one has too few."""
        basis, likelihood = default.design.smooths[0], default.search.likelihood
        if len(self.models.axes) == 1 or not (
            default.placed.rules and likelihood and basis.ells == {2}
        ):
            return
        dfs, shape = axis_dfs(basis, default.lams[0] / likelihood.unit), np.array(basis.mesh.shape)
        least = max(basis.declaration.penalty.reach) + 1
        nodes = max(self.models.nodes_by(FULL_NODES), basis.nodes)
        sizes = share_nodes(KNOTS_PER_DF * dfs, least, nodes)
        is_full = dfs - 2 > FULL * (shape - 2)  # a line takes two of each
        if (is_full & (sizes > LEAST_GROWTH * shape)).any():
            start, (rule,) = default.placed.design, default.placed.rules.values()
            bases = [remeshed(start.smooths[0], rule(sizes), default.placed.rows)]
            design = design_of(start.declaration, start.schema, bases, default.placed.rows)
            placed = default.placed._replace(design=design, rules={})
            yield Candidate(
                placed, default.data, default.given, default.settings, default.search.guesses
            )

    @property
    def usual_folds(self) -> int:
        is_cheap = (
            len(self.models.axes) == 1 and self.models.loss == Squared() and self.models.is_quick
        )
        return 10 if is_cheap else 5

    def _candidate(
        self,
        models: MeshModels,
        penalty: Penalty,
        data: TuningData | None = None,
        may_refine: bool = False,
    ) -> Candidate:
        placed = models.placed(penalty, may_refine)
        given = np.array([math.nan if self.models.lam is None else self.models.lam])
        if self.models.lam is not None:
            return Candidate(placed, TuningData(models.rows), given, self._settings("reml"))
        data = data or TuningData.of(models.rows, self.folds, self.seed)
        is_ours = self.models.penalty is None and self.models.order != 0
        is_linear = self.models.is_quick and self.models.loss == Squared() and ells(penalty) == {2}
        criterion = "reml" if is_ours and is_linear else "cv"
        settings = self._settings(criterion if self.criterion == "auto" else self.criterion)
        return Candidate(placed, data, given, settings, odds=ODDS)

    def _settings(self, criterion: str) -> Settings:
        lams = CURVE_LAMS if len(self.models.axes) == 1 and self.models.is_quick else OTHER_LAMS
        return Settings(
            self.models.solver, criterion, lams, self.n_jobs, scores_all=False, shrinks=True
        )
