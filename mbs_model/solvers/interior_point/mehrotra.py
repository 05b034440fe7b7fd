"""The two rules of Mehrotra's predictor-corrector step. Kernels compile them too."""

TO_BOUNDARY = 0.99, 0.9995  # the least and the most share of the way to a bound that a step goes
LAG = 0.1  # the products are not aimed below this share of the error that residuals leave

# The fastest relative fall of a primal and of a dual variable, and the terms of the sum of the
# products that go with the primal step, the dual step, and both.
Direction = tuple[float, float, float, float, float]


def centre(found: Direction, products: float, error: float, apart: bool) -> tuple[float, float]:
    """From the predictor: the sum of products to aim at, and how near the bounds to go.

    In a linear programme the primal and the dual variables may take steps ``apart``.
    """
    primal = 1 / max(found[0], 0.0 if apart else found[1], 1.0)
    dual = 1 / max(found[1], 0.0 if apart else found[0], 1.0)
    left = products + primal * found[2] + dual * (found[3] + primal * found[4])
    centring = min(max(left / products, 1e-3), 1.0) ** 3 if products else 0.0
    target = max(centring * products, min(LAG * error, products) * (1 - primal))
    return target, min(max(1 - centring, TO_BOUNDARY[0]), TO_BOUNDARY[1])


def step_lengths(found: Direction, share: float, apart: bool) -> tuple[float, float]:
    """From the corrector: the primal and dual lengths that go this share of the way to a bound."""
    primal = share / max(share, found[0], 0.0 if apart else found[1])
    return primal, share / max(share, found[1], 0.0 if apart else found[0])
