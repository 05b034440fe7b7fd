r"""
Where do two growth curves differ?
==================================

Sixty animals on two diets are weighed each week. Each diet has its own curve, and each animal its
own level and slope:

.. math::
   y = \alpha_\text{diet} + f_\text{diet}(t) + a_\text{animal} + b_\text{animal} \, t
   + \varepsilon .

``exclude=`` leaves out the animals, and gives the curve of the population. ``contrast`` gives the
difference between the diets, with a band that holds at all the weeks at once. The data are
simulated: the rich diet takes effect at about week 10.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mbs_model as mbs


def gain(week):
    return 8 / (1 + np.exp((11 - week) / 1.5))


rng = np.random.default_rng(1)
animal, week = np.indices((60, 21)).reshape(2, -1)
is_rich = animal % 2 == 1
own = rng.normal(0, 2, 60)[animal] + rng.normal(0, 0.2, 60)[animal] * week
weight = 60 - 45 * np.exp(-week / 9) + is_rich * gain(week) + own + rng.normal(0, 1, len(week))
table = pd.DataFrame({"animal": animal, "week": week, "diet": np.where(is_rich, "rich", "plain")})

model = mbs.Additive(
    mbs.Factor("diet"),
    mbs.Smooth("week", by="diet"),
    mbs.Factor("animal", random=True),
    mbs.Factor("animal", random=True, by="week"),
)
fit = model.fit(table, weight)
print(fit.summary())

weeks, animals = np.linspace(0, 20, 81), ["animal", "animal:week"]
plain, rich = (pd.DataFrame({"week": weeks, "diet": diet}) for diet in ("plain", "rich"))
difference = fit.contrast(rich, plain, kind="simultaneous", exclude=animals)
start = weeks[difference.lower > 0].min()

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for colour, new in (("C0", plain), ("C1", rich)):
    weighed = weight[table.diet == new.diet[0]].reshape(30, -1)
    left.plot(weighed.T, color=colour, linewidth=0.4, alpha=0.4)
    left.plot(weeks, fit.predict(new, exclude=animals), colour, linewidth=2.5, label=new.diet[0])
left.set(xlabel="week", ylabel="weight", xticks=range(0, 21, 5))
left.legend(title="diet")
right.plot(weeks, difference.estimate, "C2", label="estimate")
right.fill_between(weeks, difference.lower, difference.upper, color="C2", alpha=0.25)
right.plot(weeks, gain(weeks), "k:", label="truth")
right.axhline(0, color="grey", linewidth=0.8)
right.axvspan(start, 20, color="grey", alpha=0.1, label=f"surely heavier, from week {start:g}")
right.set(xlabel="week", ylabel="rich less plain", xticks=range(0, 21, 5), ylim=-5)
right.legend(loc="lower right")
plt.show()
