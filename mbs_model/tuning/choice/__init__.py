"""Choosing a whole model from the data: its columns, mesh and penalty, and then lam."""
