"""Rows that lie in Dask collections."""
