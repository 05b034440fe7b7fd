"""Settings that every test shares."""

import os

from hypothesis import HealthCheck, settings

# Interpreted kernels round differently, so a switch between two fits could part them.
os.environ["MBS_MODEL_COMPILE"] = "1"

# The same examples on every run. No deadline, since a first call may compile kernels.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
