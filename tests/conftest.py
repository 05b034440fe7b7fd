"""Settings that every test shares."""

from hypothesis import HealthCheck, settings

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
