"""What the library returns: fits, paths, tunings and comparisons."""
