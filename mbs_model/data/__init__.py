"""Users' arrays, frames and Dask collections, read into checked columns; and folds."""
