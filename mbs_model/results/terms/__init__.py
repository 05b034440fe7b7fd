"""The fitted terms of an additive model."""
