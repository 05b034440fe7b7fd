"""The regression problems of ``accuracy.py`` and ``criteria.py``.

Each belongs to one of two sets. The defaults of `MeshRegressor` were chosen on "development";
"report" measures them. Real data are read at run time from R's packages datasets,
MASS, boot and lattice, from statsmodels and from scikit-learn, whose help pages credit the sources.
Blocks, bumps, HeaviSine and Doppler are Donoho and Johnstone's test signals.
"""

import io
import subprocess
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import RepeatedKFold

TEST_ROWS = 4000


class Problem(NamedTuple):
    name: str
    kind: str  # "real", "smooth" or "uneven"
    x: np.ndarray
    y: np.ndarray
    splits: list  # pairs of training and test rows
    noise: float = np.nan  # the test error of the true function, where that is known


# The response, the predictors, and an R expression for the frame.
FROM_R = {
    "development": [
        ("dist", "speed", "cars"),
        ("accel", "times", "MASS::mcycle"),
        ("GAG", "Age", "MASS::GAGurine"),
        ("Hwt", "Bwt", "MASS::cats"),
        ("Weight", "Days", "MASS::wtloss"),
        ("cal", "time", "boot::calcium"),
        ("accel", "dist", "attenu"),
        ("mpg", "hp", "mtcars"),
        ("Volume", "Girth Height", "trees"),
        ("NOx", "E C", "lattice::ethanol"),
        ("z", "x y", "MASS::topo"),
        ("Gas", "Temp Insul", "MASS::whiteside"),
        ("medv", "lstat rm", "MASS::Boston"),
        ("Time", "Viscosity Wt", "MASS::stormer"),
        ("Ozone", "Solar.R Wind Temp", "airquality"),
        ("Fertility", "Agriculture Education Catholic", "swiss"),
        ("perm", "area peri shape", "rock"),
        ("bwt", "age lwt smoke", "MASS::birthwt"),
        ("stack.loss", "Air.Flow Water.Temp Acid.Conc.", "stackloss"),
        ("time", "dist climb", "MASS::hills"),
        ("rating", "complaints learning raises", "attitude"),
        ("qsec", "hp wt disp", "mtcars"),
        ("y", "x1 x2 x4", "MASS::cement"),
        ("cost", "date cap t2", "boot::nuclear"),
        ("Employed", "GNP Unemployed", "longley"),
        ("Murder", "Assault UrbanPop Rape", "USArrests"),
        ("Price", "Horsepower Weight Length", "MASS::Cars93"),
        ("y", "M Ed Po1", "MASS::UScrime"),
        ("deaths", "drivers popden temp", "MASS::road"),
        ("calories", "protein fat sugars", "MASS::UScereal"),
        ("Y", "SG VP EP", "MASS::petrol"),
        ("calc", "gravity ph urea", "boot::urine"),
        ("RTEN", "CONT INTG DILG", "USJudgeRatings"),
        ("rate", "conc state", "Puromycin"),
        ("circumference", "age", "Orange"),
        ("Press", "Temp", "MASS::steam"),
        ("x", "u", "boot::bigcity"),
        ("perf", "syct mmax cach", "MASS::cpus"),
        ("Infant.Mortality", "Fertility Examination", "swiss"),
        ("VitC", "HeadWt Cult Date", "MASS::cabbages"),
        ("len", "dose supp", "ToothGrowth"),
        ("Murder", "Illiteracy Frost Population", "state.x77"),
    ],
    "report": [
        ("eruptions", "waiting", "faithful"),
        ("nox", "dis", "MASS::Boston"),
        ("density", "conc", "DNase"),
        ("height", "age", "Loblolly"),
        ("Ozone", "Temp", "airquality"),
        ("MPG.city", "Weight", "MASS::Cars93"),
        ("conc", "time", "Indometh"),
        ("stations", "mag", "quakes"),
        ("mpg", "wt hp", "mtcars"),
        ("loss", "hard tens", "MASS::Rubber"),
        ("uptake", "conc Type", "CO2"),
        ("Petal.Width", "Petal.Length Sepal.Width", "iris"),
        ("depth", "lat long", "quakes"),
        ("sr", "pop15 dpi ddpi", "LifeCycleSavings"),
        ("sal", "lag trend dis", "boot::salinity"),
        ("medv", "crim dis ptratio", "MASS::Boston"),
        ("bmi", "skin age bp", "MASS::Pima.tr"),
    ],
}


def rscript(code):
    """What R prints, or None if there is no R or the code fails."""
    try:
        done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return done.stdout


def _frames_from_r(part):
    for response, predictors, frame in FROM_R[part]:
        text = rscript(f"write.csv(data.matrix(as.data.frame({frame})), row.names=FALSE)")
        if text is None:
            print(f"Left out, as R could not give it: {frame}")
        else:
            yield response, predictors, frame.split("::")[-1], pd.read_csv(io.StringIO(text))


def _frames_from_python(part):
    from sklearn.datasets import load_diabetes, load_wine
    from statsmodels import datasets

    diabetes = load_diabetes(as_frame=True).frame
    if part == "development":
        yield "foodexp", "income", "engel", datasets.engel.load_pandas().data
        yield "target", "bmi s5", "diabetes", diabetes
    else:
        yield "volume", "year", "nile", datasets.nile.load_pandas().data
        yield "target", "bmi bp s3", "diabetes", diabetes
        yield "proline", "alcohol flavanoids", "wine", load_wine(as_frame=True).frame


def real(part):
    """Small real data sets, split by 5-fold cross-validation: twice if they have few rows."""
    for response, predictors, name, frame in (*_frames_from_r(part), *_frames_from_python(part)):
        table = frame[[*predictors.split(), response]].dropna().to_numpy(float)
        repeats = 2 if len(table) < 150 else 1
        splits = list(RepeatedKFold(n_splits=5, n_repeats=repeats, random_state=0).split(table))
        label = f"{name}: {response} ~ {', '.join(predictors.split())}"
        yield Problem(label, "real", table[:, :-1], table[:, -1], splits)


PLACES = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])


def blocks(t):
    return (t[:, None] > PLACES) @ np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])


def bumps(t):
    widths = np.array([5, 5, 6, 10, 10, 30, 10, 10, 5, 8, 5]) / 1000
    heights = np.array([4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2])
    return (1 + np.abs(t[:, None] - PLACES) / widths) ** -4 @ heights


def heavisine(t):
    return 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t)


def doppler(t):
    return np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05))


def sine(t):
    return np.sin(2 * np.pi * t)


def spike(t):
    return np.sin(4 * t) + 2 * np.exp(-(((t - 0.5) / 0.01) ** 2))


def steps(t):
    return 1.0 * (t > 0.2) - 2.0 * (t > 0.55) + 1.5 * (t > 0.8)


def kinks(t):
    return np.interp(t, [0, 0.3, 0.33, 0.4, 0.8, 1], [0, 0.3, 2, 0.5, 1, 0])


def _hill(a, b, at, width):
    return np.exp(-((a - at[0]) ** 2 + (b - at[1]) ** 2) / width**2)


# The name, the kind, the function on the unit cube, the rows, and the noise over the signal's s.d.
SIGNALS = {
    "development": [
        ("sine", "smooth", sine, 200, 0.5),
        ("growth", "smooth", lambda t: np.exp(3 * t), 2000, 0.1),
        ("steps", "uneven", steps, 300, 0.2),
        ("spike", "uneven", spike, 1000, 0.2),
        ("kinks", "uneven", kinks, 500, 0.1),
        ("chirp", "uneven", lambda t: np.sin(120 * t**6), 2000, 0.2),
        ("sawtooth", "uneven", lambda t: (3.3 * t) % 1, 5000, 0.15),
        ("egg box", "smooth", lambda a, b: sine(a) * sine(b), 1000, 0.3),
        ("two waves", "smooth", lambda a, b: sine(3 * a) + b**2, 400, 0.3),
        ("disc", "uneven", lambda a, b: 1.0 * (np.hypot(a - 0.5, b - 0.5) < 0.3), 5000, 0.3),
        ("corner", "uneven", lambda a, b: (a > 0.4) * (b > 0.6) + 0.3 * a, 1000, 0.2),
        ("peak", "uneven", lambda a, b: a + 4 * _hill(a, b, (0.6, 0.4), 0.05), 3000, 0.2),
        ("twist", "smooth", lambda a, b, c: np.sin(4 * a * b) + c**2, 500, 0.3),
        ("sum of four", "smooth", lambda a, b, c, d: sine(a) + np.exp(b) + c + 0 * d, 500, 0.3),
        ("bell", "smooth", lambda t: np.exp(-30 * (t - 0.4) ** 2), 150, 0.3),
        ("logarithm", "smooth", lambda t: np.log(t + 0.1), 300, 0.2),
        ("three waves", "smooth", lambda t: np.cos(18 * t), 1000, 0.5),
        ("Runge", "smooth", lambda t: 1 / (1 + 25 * (2 * t - 1) ** 2), 500, 0.2),
        ("hill", "smooth", lambda a, b: _hill(a, b, (0.4, 0.6), 0.3), 800, 0.3),
        ("product", "smooth", lambda a, b: a * b + a, 200, 0.3),
        ("ratio", "smooth", lambda a, b, c: a / (b + 0.5) + np.cos(3 * c), 600, 0.2),
    ],
    "report": [
        ("damped wave", "smooth", lambda t: np.exp(-2 * t) * np.cos(12 * t), 300, 0.3),
        ("logistic", "smooth", lambda t: np.tanh(6 * t - 3), 5000, 0.3),
        ("blocks", "uneven", blocks, 1000, 0.2),
        ("bumps", "uneven", bumps, 2000, 0.2),
        ("HeaviSine", "uneven", heavisine, 1000, 0.05),
        ("Doppler", "uneven", doppler, 2000, 0.2),
        ("broken wave", "uneven", lambda t: sine(t) + 2 * (t > 0.37), 500, 0.15),
        (
            "two hills",
            "smooth",
            lambda a, b: _hill(a, b, (0.2, 0.3), 0.3) + _hill(a, b, (0.7, 0.8), 0.2),
            5000,
            0.3,
        ),
        ("terraces", "uneven", lambda a, b: steps(a) + 2.0 * (b > 0.45), 2000, 0.2),
        ("fault", "uneven", lambda a, b: np.sin(3 * a) + (b > 0.3 + 0.4 * a), 5000, 0.2),
        ("ridge", "smooth", lambda a, b, c: np.tanh(3 * (a + b - 1)) + sine(c), 1000, 0.3),
        ("saddle", "smooth", lambda a, b, c, d: 4 * a * b + np.cos(4 * c) + d, 1000, 0.3),
    ],
}


def simulated(part):
    """Known functions at uniform x with Gaussian noise, and fresh rows to test on."""
    for seed, (name, kind, function, rows, level) in enumerate(SIGNALS[part]):
        rng, p = np.random.default_rng(seed), function.__code__.co_argcount
        samples = 3 if p == 1 else 1  # surfaces are slow to fit
        x = rng.uniform(size=(samples * rows + TEST_ROWS, p))
        truth, noise = function(*x.T), level * rng.normal(size=len(x))
        *trains, test = np.split(np.arange(len(x)), rows * np.arange(1, samples + 1))
        splits = [(train, test) for train in trains]
        yield Problem(name, kind, x, truth / truth.std() + noise, splits, np.mean(noise[test] ** 2))
