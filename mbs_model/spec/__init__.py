"""Declarations: immutable values that hold no data."""
