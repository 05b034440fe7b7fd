"""The Kalman filter of a trend that may jump, under autoregressive noise."""

import math

from mbs_model._jit import kernel
from mbs_model._types import Array

DIFFUSE = 1e4  # the variance of the level and the slope with which a series begins


@kernel(light=True)
def deviance(y: Array, gaps: Array, scales: Array, parameters: Array) -> float:
    """Minus twice the log likelihood, less that of the first two rows of each series.

    y is a level, plus ``scales`` times the noise. A negative gap begins a series. The filters with
    and without a jump are merged after each row, keeping their mean and covariance. The
    ``parameters`` are those of `structural.BOUNDS`, on their own scales.
    """
    rho, noise, bend, chance = parameters[0], parameters[1], parameters[2], parameters[3]
    jump, kink = noise * parameters[4], parameters[5]
    level = slope = error = ll = ls = le = ss = se = ee = total = 0.0
    seen = 0
    for row in range(len(y)):
        gap, scale = gaps[row], scales[row]
        if gap < 0:
            level, slope, error, seen = y[row], 0.0, 0.0, 0
            ll, ls, le, ss, se, ee = DIFFUSE, 0.0, 0.0, DIFFUSE, 0.0, noise / (1 - rho * rho)
        else:
            level, error = level + gap * slope, rho * error
            ll += gap * (2 * ls + gap * (ss + bend * gap / 3))
            ls, le, se = ls + gap * (ss + bend * gap / 2), rho * (le + gap * se), rho * se
            ss, ee = ss + bend * gap, rho * rho * ee + noise
        miss = y[row] - level - scale * error
        with_l, with_s, with_e = ll + scale * le, ls + scale * se, le + scale * ee
        calm = with_l + scale * with_e
        a, b = 1 / calm, 1 / (calm + jump)
        odds = (1 - chance) * math.sqrt(a / b) * math.exp(-miss * miss * (a - b) / 2)
        density = (odds + chance) * math.sqrt(b)
        if seen >= 2:
            total += miss * miss * b - 2 * math.log(density)
        seen += 1
        p = chance / (odds + chance)
        # The gain of each filter, and the spread between their means.
        mean, apart = (1 - p) * a + p * b, p * (1 - p) * miss * miss
        dl, ds, de = with_l * (b - a) + jump * b, with_s * (b - a), with_e * (b - a)
        extra = p * b * jump
        level += miss * (mean * with_l + extra)
        slope, error = slope + miss * mean * with_s, error + miss * mean * with_e
        ll += p * jump - with_l * (mean * with_l + 2 * extra) - extra * jump + apart * dl * dl
        ls += apart * dl * ds - with_s * (mean * with_l + extra)
        le += apart * dl * de - with_e * (mean * with_l + extra)
        ss += p * kink + apart * ds * ds - mean * with_s * with_s
        se += apart * ds * de - mean * with_s * with_e
        ee += apart * de * de - mean * with_e * with_e
    return total
