"""Choosing a lam for each term of an additive model, and choosing the terms."""
