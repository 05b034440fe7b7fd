r"""
Did the trend in carbon dioxide ever stop rising?
=================================================

Monthly CO₂ is a trend, plus a season, plus noise that lingers:

.. math::
   y_t = f(t) + g(\text{month}) + \varepsilon_t, \qquad
   \varepsilon_t = \rho \, \varepsilon_{t-1} + \text{white noise} .

A fitted slope goes wherever the noise pushes it. The evidence that the truth rises is a band for
the slope that stays above zero, :math:`\hat f' - c \operatorname{se}(\hat f') > 0`. A pointwise
band has :math:`c \approx 2`, and answers for one date that was chosen beforehand. To search the
whole record, use a simultaneous band, whose :math:`c` is large enough to hold at all dates at once.

Data: CO₂ at Mauna Loa (Keeling and Whorf, 2004; public domain), from statsmodels.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.datasets import co2

import mbs_model as mbs

ppm = co2.load_pandas().data.co2.resample("MS").mean().dropna().rename("ppm")
table = pd.DataFrame({"year": ppm.index.year + (ppm.index.month - 0.5) / 12}, ppm.index)
table["month"] = ppm.index.month

model = mbs.Additive(
    mbs.Smooth("year", mbs.Mesh.regular(150), mbs.Sobolev(3, ell=2)),
    mbs.Smooth("month", mbs.Mesh.regular(12, (1, 13), periodic=True), k=3),
    noise=mbs.AR1("year"),
)
fit = model.fit(table, ppm)
print(fit.model.noise)

trend, years = fit.terms["year"], np.linspace(1959, 2001, 400)
lower, upper = trend.interval(years, kind="simultaneous", derivative=1)
print(f"At every date the rise is at least {lower.min():.2f} ppm a year")

axes = plt.figure(figsize=(10, 6), layout="constrained").subplot_mosaic("ab;cc")
fit.plot(table, ppm, ax=[axes["a"], axes["b"]])
slope, shade = axes["c"], {"color": "C0", "lw": 0}
slope.fill_between(years, lower, upper, alpha=0.15, label="simultaneous", **shade)
slope.fill_between(
    years, *trend.interval(years, derivative=1), alpha=0.3, label="pointwise", **shade
)
slope.plot(years, trend.predict(years, derivative=1), lw=2)
slope.axhline(0, color="k", lw=0.8)
slope.set(xlabel="year", ylabel="slope of the trend (ppm a year)")
slope.legend(loc="upper left")
plt.show()
