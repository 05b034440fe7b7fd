"""Choosing lam from the data."""
