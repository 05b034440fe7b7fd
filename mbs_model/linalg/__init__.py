"""Factorisations. Nothing here knows of statistics."""
