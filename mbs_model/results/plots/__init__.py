"""Plots of results. Only drawing loads matplotlib."""
