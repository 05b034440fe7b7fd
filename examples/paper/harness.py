"""What the studies share: seeded simulations, the error at the best lam, and output files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from tqdm import tqdm

import mbs_model as mbs

QUICK_SIMULATIONS = 2  # the fewest that give a standard error


def exponential(x):
    """exp(πx) for one predictor, and exp(π(x₁ + x₂)/2) for two."""
    return np.exp(np.pi * (x if x.ndim == 1 else x.mean(axis=1)))


def sample(rng, shape):
    """Uniform x, the exponential there, and that with standard normal noise."""
    x = rng.random(shape)
    truth = exponential(x)
    return x, truth + rng.standard_normal(len(x)), truth


def curve(m, r, k):
    """The paper's univariate model, whose r penalises derivative r + 1."""
    return mbs.Model(mbs.Mesh.regular(m, (0, 1)), mbs.Sobolev(r + 1), k)


def oracle(model, x, y, truth, lams=50):
    """The fit on a path that is nearest to the truth at x, and its mean squared error."""
    path = model.path(x, y, lams)
    if not all(fit.converged for fit in path):
        raise RuntimeError(f"{model} gave {path}; the study needs every fit to converge.")
    values = np.stack([fit.values.ravel() for fit in path], axis=1)
    errors = np.mean((model.discretize(x).interpolation @ values - truth[:, None]) ** 2, axis=0)
    return path[errors.argmin()], errors.min()


def rmse(errors):
    """The root of the mean over simulations (axis 0), and its standard error."""
    root = np.sqrt(errors.mean(axis=0))
    return root, errors.std(axis=0, ddof=1) / np.sqrt(len(errors)) / (2 * root)


def panels(count, width=3.4, **options):
    """A figure with one row of axes."""
    figure = Figure(figsize=(width * count, 3.4), layout="constrained")
    return figure, figure.subplots(1, count, **options)


def log_axis(axis, ticks):
    """Label a logarithmic x or y axis with plain numbers."""
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_minor_locator(NullLocator())


@dataclass(frozen=True)
class Run:
    """The settings of one run of the studies."""

    folder: Path
    quick: bool
    simulations: int | None
    jobs: int

    def simulate(self, label, simulation, full):
        """Stack ``simulation(rng)`` over the seeds 0, 1, ...; ``full`` is their usual number."""
        count = self.simulations or (QUICK_SIMULATIONS if self.quick else full)
        tasks = (delayed(simulation)(np.random.default_rng(seed)) for seed in range(count))
        results = Parallel(self.jobs, return_as="generator")(tasks)
        return np.array(list(tqdm(results, desc=label, total=count)))

    def figure(self, name, figure):
        figure.savefig(self.folder / f"{name}.png", dpi=110)

    def table(self, name, caption, header, rows):
        lines = [header, ["--:"] * len(header), *rows]
        body = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        (self.folder / f"{name}.md").write_text(f"{caption}\n\n{body}\n", encoding="utf-8")
