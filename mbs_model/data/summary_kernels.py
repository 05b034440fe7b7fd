"""The range and the sum of a column, in one read of it."""

import numpy as np

from mbs_model._jit import summing_kernel
from mbs_model._types import Array

MAGNITUDE = 2**63 - 1  # the bits of a float other than its sign


@summing_kernel(light=True)
def measure(column: Array, out: Array) -> None:
    """Write the least value, the greatest and the sum. A NaN comes out as one of the first two.

    Floats are compared as integers of the same order, which can use vector instructions.
    """
    bits, ends = column.view(np.int64), out.view(np.int64)
    low, high, total = MAGNITUDE, -MAGNITUDE - 1, 0.0
    for row in range(len(column)):
        key = bits[row] ^ ((bits[row] >> 63) & MAGNITUDE)
        low, high, total = min(low, key), max(high, key), total + column[row]
    ends[0], ends[1] = low ^ ((low >> 63) & MAGNITUDE), high ^ ((high >> 63) & MAGNITUDE)
    out[2] = total
