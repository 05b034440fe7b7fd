"""How often ``Model.fit`` adopts a noise on independent data, and how often it finds a real one.

Run ``python examples/benchmarks/accuracy_alarms.py``. "Cost" is the error against the truth over
that with ``noise="independent"``,
as a geometric mean over all the samples.
"""

import itertools
import warnings

import accuracy_problems as signals
import numpy as np
from scipy.signal import lfilter

import mbs_model as mbs

SIZES, SAMPLES = (100, 300, 1000, 5000), 50
MODEL = mbs.Model(mbs.Mesh.regular(200), mbs.Sobolev(2, ell=2))
SMOOTH = signals.sine, lambda t: np.exp(3 * t), lambda t: np.cos(40 * t), lambda t: t
ROUGH = signals.steps, signals.blocks, signals.heavisine, signals.doppler


def autoregressive(rng, rows, coefficient):
    noise = lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], rng.normal(size=rows + 100))
    return noise[100:]


def plus(noise):
    return lambda rng, mean: (mean + noise(rng, len(mean)), mean)


def classes(rng, mean):
    chance = 1 / (1 + np.exp(-mean))
    return 1.0 * (rng.random(len(mean)) < chance), chance


# The signals, and what makes y and its mean from one of them.
KINDS = {
    "smooth": (SMOOTH, plus(lambda rng, n: rng.normal(0, 0.3, n))),
    "rough": (ROUGH, plus(lambda rng, n: rng.normal(0, 0.3, n))),
    "heavy tails": (SMOOTH, plus(lambda rng, n: 0.3 * rng.standard_t(3, n))),
    "uneven noise": (SMOOTH, plus(lambda rng, n: rng.normal(0, np.linspace(0.05, 1, n)))),
    "rounded": (SMOOTH, lambda rng, mean: (rng.normal(mean, 0.3).round(1), mean)),
    "counts": (SMOOTH, lambda rng, mean: (rng.poisson(np.exp(mean)), np.exp(mean))),
    "classes": (SMOOTH, classes),
    "ratings": (SMOOTH, lambda rng, mean: (rng.normal(3 + mean, 0.7).round().clip(1, 5), 3 + mean)),
    "AR(1), 0.3": (SMOOTH[:2], plus(lambda rng, n: 0.4 * autoregressive(rng, n, 0.3))),
    "AR(1), 0.5": (SMOOTH[:2], plus(lambda rng, n: 0.4 * autoregressive(rng, n, 0.5))),
    "AR(1), 0.9": (SMOOTH[:2], plus(lambda rng, n: 0.4 * autoregressive(rng, n, 0.9))),
    "AR(1), 0.8, and white": (
        SMOOTH[:2],
        plus(lambda rng, n: 0.3 * (autoregressive(rng, n, 0.8) + rng.normal(size=n))),
    ),
}


def trial(rng, x, signal, respond):
    """Whether there was another warning, whether rows were found dependent, and the cost."""
    mean = signal(x)
    y, mean = respond(rng, (mean - mean.mean()) / mean.std())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = MODEL.fit(x, y)
    is_dependent, cost = fit.model.noise != "independent", 1.0
    if is_dependent:
        plain = mbs.Model(MODEL.mesh, MODEL.penalty, noise="independent").fit(x, y)
        cost = np.linalg.norm(fit.predict(x) - mean) / np.linalg.norm(plain.predict(x) - mean)
    return len(caught) > is_dependent, is_dependent, np.log(cost)


def main():
    rng = np.random.default_rng(0)
    print(f"{'':24}{'samples':>8}{'warnings':>9}   % found dependent at n = {SIZES}, and cost")
    for name, (functions, respond) in KINDS.items():
        results = np.empty((len(SIZES), len(functions), SAMPLES, 3))
        for (a, rows), (b, signal) in itertools.product(enumerate(SIZES), enumerate(functions)):
            for sample in range(SAMPLES):
                x = np.sort(rng.random(rows)) if sample % 2 else np.linspace(0, 1, rows)
                if sample % 4 == 3 and not name.startswith("AR"):  # ten rows at each x
                    x = np.linspace(0, 1, rows // 10).repeat(10)
                results[a, b, sample] = trial(rng, x, signal, respond)
        warned, found, costs = np.moveaxis(results, -1, 0)
        shares = "".join(f"{100 * share:7.1f}" for share in found.mean(axis=(1, 2)))
        print(
            f"{name:24}{warned.size:8}{warned.sum():9.0f}{shares}{np.exp(costs.mean()):8.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
