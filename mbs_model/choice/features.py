"""Which columns to keep, when a mesh cannot take them all."""

import numpy as np
from numpy.polynomial.legendre import legvander

from mbs_model._types import Array

DEGREE = 4  # enough for one whole cycle
MOST_ROWS = 20_000


def ranks(values: Array) -> Array:
    """Ranks down each column, between -1 and 1."""
    from scipy.stats import rankdata

    return (2 * rankdata(values, axis=0) - 1) / len(values) - 1


def screen(
    x: Array,
    y: Array,
    weights: Array,
    by_rank: bool,
    columns: list[int],
    required: list[int],
    count: int,
) -> list[int]:
    """``count`` of the columns, by forward selection of polynomials in their ranks.

    ``by_rank`` takes the ranks of y too, for a loss under which its squares mean little.
    """
    x, y, weights = (part[:: len(y) // MOST_ROWS + 1] for part in (x, y, weights))
    y = ranks(y) if by_rank else y
    root, x, chosen = np.sqrt(weights / weights.max()), ranks(x), list(required)
    degree = int(np.clip(len(y) // (5 * count), 1, DEGREE))  # five rows a coefficient

    def gcv(column: int) -> float:
        terms = legvander(x[:, [*chosen, column]], degree).reshape(len(y), -1) * root[:, None]
        coefficients, _, rank, _ = np.linalg.lstsq(terms, y * root)
        return float(np.sum((y * root - terms @ coefficients) ** 2) / max(len(y) - rank, 1) ** 2)

    while len(chosen) < count:
        chosen.append(min((column for column in columns if column not in chosen), key=gcv))
    return sorted(chosen)
