"""The *meat* of a sandwich: the covariance of a fit's score when its rows are dependent.

Take least squares whose weights w sum to 1, on rows X. If each row has the variance v / w and they
have the correlation R, the score X'We has the covariance v M, where M = B'RB and B = sqrt(w) X.
Under independence M is the Gram matrix. For clusters R is unknown, and v M is estimated by the
squares of the clusters' own scores (Liang and Zeger, 1986). A smooth takes much of the noise that
the rows of a cluster share, so each cluster's mean residual is first divided by the root of 1 less
its leverage, as in Bell and McCaffrey (2002).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.design import Assembly, Design
from mbs_model.assembly.points import training_columns
from mbs_model.assembly.problem import Rowwise
from mbs_model.data.dependence import Serial
from mbs_model.data.rows import Data
from mbs_model.inference.family import Working
from mbs_model.linalg.base import Factorisation, batches

DENSE = 1024  # columns; a meat of no more is always worth keeping as a square matrix
HIGHEST = 0.9  # of a leverage that is made up for
SEEN = 1e-14  # of the largest: a smaller eigenvalue is rounding


@dataclass(frozen=True, eq=False)
class Meat:
    """M = root' R root, where R is the inverse of whitening' whitening, or else the identity.

    Attributes
    ----------
    clusters : int
        Their number, if M was estimated from them; it then includes v. Otherwise 0.
    share : float
        For autoregressive noise, about how much a row tells of v, beside an independent one.
    """

    root: Array | Sparse
    whitening: Sparse | None = None
    clusters: int = 0
    share: float = 1.0

    def _coloured(self, columns: Array, trans: str = "N") -> Array:
        return columns if self.whitening is None else self._lu.solve(columns, trans)

    @cached_property
    def _lu(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu(sparse.csc_array(self.whitening), "NATURAL", 0.0, relax=1, panel_size=1)

    def times(self, x: Array) -> Array:
        """M times each column."""
        parts = batches(x.shape[1], self.root.shape[0])
        halves = (self._coloured(self.root @ x[:, part], "T") for part in parts)
        return np.hstack([self.root.T @ self._coloured(half) for half in halves])

    def scores(self, noise: Array) -> Array:
        """Columns with the covariance M, from independent ones with a row for each of `root`."""
        return self.root.T @ self._coloured(noise)

    def scaled(self, factor: float) -> Meat:
        return replace(self, root=self.root * factor**0.5)

    def on(self, kept: Any, unknowns: int) -> Meat:
        """For an x that has the ``kept`` coefficients, and then others that no row reads."""
        root = sparse.csr_array(self.root[:, kept])
        root.resize(root.shape[0], unknowns)
        return replace(self, root=root if sparse.issparse(self.root) else root.toarray())

    def compact(self) -> Meat:
        """The same, with a square root if that is smaller or quicker."""
        rows, size = self.root.shape
        if size > DENSE and size**2 > self.root.size or (rows <= size and self.whitening is None):
            return self
        square = self._square()
        sizes = np.sqrt(np.where(square.diagonal() > 0, square.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(square / sizes / sizes[:, None])
        seen = values >= SEEN * values[-1]
        root = (vectors[:, seen] * np.sqrt(np.abs(values[seen]))).T * sizes
        return replace(self, root=root, whitening=None)

    def _square(self) -> Array:
        root, whitening = sparse.csr_array(self.root), self.whitening
        if whitening is None:
            return (root.T @ root).toarray()
        if sparse.tril(whitening, -2).nnz:
            return self.times(np.eye(root.shape[1]))
        from mbs_model.inference.meat_kernels import add_serial

        decays = np.append(0.0, -whitening.diagonal(-1) / whitening.diagonal()[1:])
        half = np.zeros((root.shape[1],) * 2)
        add_serial(half, root.indptr.astype(int), root.indices.astype(int), root.data, decays)
        return half + half.T

    def __reduce__(self) -> Any:
        return Meat, (self.root, self.whitening, self.clusters, self.share)


class WorkingRows:
    """Weighted least squares on dependent rows.

    The meat is on the problem's x, or with ``is_kept`` on the standardised coefficients.
    """

    def __init__(
        self, assembly: Assembly, on_x: Sparse, working: Working | None, is_kept: bool = False
    ) -> None:
        problem, rows = assembly.problem, assembly.rows
        assert isinstance(rows, Data)
        self.design, self.rows, self.on_x = assembly.design, rows, on_x
        self.matrix = self.design.matrix(rows) if is_kept else on_x
        if isinstance(problem, Rowwise):
            assert working is not None
            back = slice(None) if problem.order is None else np.argsort(problem.order)
            weights, self.response = (own[back] for own in problem.working_rows(*working))
        else:
            weights, self.response = rows.counted_weights(), rows.counted(rows.y) - problem.shift
        self.weights = weights / weights.sum()

    def meat(self, x: Array, factor: Callable[[], Factorisation]) -> Meat:
        """About the fit x. ``factor`` gives that of its Hessian."""
        if isinstance(self.rows.dependence, Serial):
            return self._serial
        labels, clusters = self.rows.dependence.labels, self.rows.dependence.count
        residuals, count = self.response - self.on_x @ x, len(labels)
        spread = np.sqrt(self.weights @ residuals**2 / count)
        sums = sparse.csr_array((self.weights, (labels, np.arange(count))))
        if self.design.penalised and min(clusters, len(x)) <= DENSE:
            totals = sums.sum(axis=1)
            leverages = factor().variances(sums @ self.on_x) / totals
            leverages[self._absorbed[1]] = 0
            # CR1 makes up for a leverage of 1 / clusters.
            rises = (1 - 1 / clusters) / (1 - leverages.clip(1 / clusters, HIGHEST))
            residuals += ((np.sqrt(rises) - 1) * (sums @ residuals) / totals)[labels]
        scores = sums.multiply(residuals) @ self.matrix
        return Meat(
            sparse.vstack([scores, spread * self._absorbed[0]], format="csr"), clusters=clusters
        )

    @cached_property
    def _rooted(self) -> Sparse:
        return sparse.csr_array(sparse.diags_array(np.sqrt(self.weights)) @ self.matrix)

    @cached_property
    def _serial(self) -> Meat:
        serial = self.rows.dependence
        root = self._rooted[serial.order]
        return Meat(root, serial.whitening(), share=0.5 / serial.length).compact()

    @cached_property
    def _absorbed(self) -> tuple[Sparse, list[int]]:
        """The rows' part in the span of each level that lies within one cluster; those clusters.

        That part of the score is fitted, and so leaves no residuals. It counts as independent.
        """
        parts, clusters = [sparse.csr_array((0, self.matrix.shape[1]))], []
        for rows, own in _confined(self.design, self.rows):
            vectors, values, _ = np.linalg.svd(np.sqrt(self.weights[rows, None]) * own, False)
            span = sparse.csr_array(vectors[:, values > SEEN**0.5 * values[0]].T)
            parts.append(span @ self._rooted[rows])
            clusters.append(self.rows.dependence.labels[rows[0]])
        return sparse.vstack(parts, format="csr"), clusters


def _confined(design: Design, data: Data) -> Iterator[tuple[Array, Array]]:
    """The rows of each level that lies within one cluster, and its term's design on them."""
    labels = data.dependence.labels
    for number, columns in enumerate(training_columns(design, data)):
        if design.bases[number].levels is None:
            continue
        order = np.argsort(columns[-1], kind="stable")
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(columns[-1][order]))):
            if not np.ptp(labels[rows]):
                own = design.layout.term_rows(number, [column[rows] for column in columns])
                yield rows, own[:, np.unique(own.indices)].toarray()
