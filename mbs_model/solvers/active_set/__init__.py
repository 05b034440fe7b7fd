"""Exact methods for a curve with ell = 1."""
